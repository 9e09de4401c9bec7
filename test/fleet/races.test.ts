// Reads, writes and purges that overtake one another, in an order that a fake clock fixes.
import { expect, test } from 'vitest';
import { Write } from '../../front-end/write/write.ts';
import { sleep } from '../../lib/async/clock.ts';
import { viewOfOne } from '../../lib/fleet/view.ts';
import { NO_BYTES } from '../../lib/memory/bytes.ts';
import { asUpstreamResponse } from '../rig/upstream.ts';
import { nodeWith } from './node-with.ts';

test('a 404 that a purge of missing keys has overtaken is not remembered', async () => {
  const { node, clock, upstream, put, reply } = nodeWith({ CACHE_NEGATIVE_TTL_SECONDS: '60' });
  const { send } = upstream;
  upstream.send = (request) => send(request).then((answer) => sleep(clock, 100).then(() => answer));
  const overtaken = reply('k');
  await clock.advance(50);
  put('k');
  await node.change({
    names: [],
    prefixes: ['b/'],
    onlyMissing: true,
    writeId: '',
    holdMs: 0,
    generation: '',
    epoch: 0,
  });
  expect(await clock.run(overtaken)).toMatchObject({ status: 404 });
  expect((await clock.run(reply('k'))).kind).toBe('found');
});

test('a slow extension of a hold does not hold the object again after its write has ended', async () => {
  const world = nodeWith({});
  const { node, clock, put, read } = world;
  const change = node.change.bind(node);
  let holds = 0;
  node.change = async (request) => {
    if (request.holdMs > 0 && ++holds > 1) await sleep(clock, 400);
    return change(request);
  };
  put('k');
  // The store answers while the first extension, which is sent after five seconds, is on its way.
  const send = () => sleep(clock, 5100).then(() => asUpstreamResponse({ status: 204, headers: {}, body: NO_BYTES }));
  const context = { ...world, upstream: { send } };
  const write = new Write({ names: ['b/k'], prefixes: [] }, viewOfOne(node, context), context);
  await clock.run(write.run({ method: 'DELETE', bucket: 'b', key: 'k', params: [], headers: {} }));
  await clock.advance(1000);
  expect([holds, await read('k')]).toEqual([2, 'found miss']);
});
