// Overwrites that keep the ETag and the size, and mostly the date too.

import { expect, onTestFinished, test } from 'vitest';
import { LeasedOwnership } from '../../cache-node/membership/ownership.ts';
import type { Surroundings } from '../../cache-node/node.ts';
import { sleep } from '../../lib/async/clock.ts';
import type { Found } from '../../lib/fleet/peer.ts';
import { newRoster, nextEpoch } from '../../lib/fleet/roster.ts';
import { joined, KiB } from '../../lib/memory/bytes.ts';
import { formatContentRange, parseRange, resolveRange } from '../../lib/s3/range.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { MemoryFiles } from '../rig/memory-folder.ts';
import { PLAIN_READ } from '../rig/plain-read.ts';
import { asUpstreamResponse } from '../rig/upstream.ts';
import { nodeWith } from './node-with.ts';

const DISK = { CACHE_DISK_DIR: '/unused', CACHE_DISK_SIZE_BYTES: '64MiB' };
const dateAt = (ms: number) => new Date(1e12 + ms).toUTCString();

/** A store with one object, which is filled with one letter and was written just now. */
function storeOfOne(size: number, delayMs = 0) {
  const clock = new FakeClock();
  const object = { letter: 'a', modifiedAt: 0, writtenAt: clock.now() };
  async function startNode(surroundings: Surroundings = {}) {
    const world = nodeWith(surroundings.folder ? DISK : {}, surroundings, clock);
    world.upstream.send = async (request) => {
      const range = parseRange(request.headers.range ?? '');
      const span = resolveRange(range, size);
      const body = Buffer.alloc(span.end - span.start, object.letter);
      if (delayMs > 0) await sleep(clock, delayMs);
      const headers = {
        etag: '"same"',
        'last-modified': dateAt(object.modifiedAt),
        date: dateAt(clock.now() - object.writtenAt),
        'content-length': String(body.length),
        ...(range && { 'content-range': formatContentRange(span, size) }),
      };
      return asUpstreamResponse({ status: range ? 206 : 200, headers, body });
    };
    await clock.run(world.node.start());
    const letter = async () => String(((await clock.run(world.reply('k'))) as Found).body);
    return { ...world, letter, stop: () => clock.run(world.node.close()) };
  }
  return { clock, object, startNode };
}

test('after a restart, a new object is fetched again if its node lost the lease just after reading it', async () => {
  const { clock, object, startNode } = storeOfOne(1);
  const [files, ownership] = [new MemoryFiles(), new LeasedOwnership('self', clock)];
  const roster = nextEpoch(newRoster(500), ['self']);
  const first = await startNode({ ownership, folder: files.open() });
  ownership.observe(roster, clock.now());
  await clock.advance(500);
  ownership.observe(roster, clock.now());
  object.writtenAt = clock.now();
  expect(await first.letter()).toBe('a');
  await clock.advance(999);
  // Another node has taken over, and confirms this write.
  object.letter = 'b';
  await clock.advance(5000);
  await first.stop();
  const second = await startNode({ folder: files.open() });
  onTestFinished(second.stop);
  expect(await second.letter()).toBe('b');
});

test('a head on the disk whose object changed owner stays distrusted, however many changes follow', async () => {
  const { clock, object, startNode } = storeOfOne(1);
  const { node, letter, stop } = await startNode({ folder: new MemoryFiles().open() });
  onTestFinished(stop);
  expect(await letter()).toBe('a');
  node.move({ from: 1, sureUntil: 0, gained: (name) => name === 'b/k' });
  object.letter = 'b';
  for (let change = 0; change < 200; change++)
    await clock.advance(1).then(() => node.move({ from: 1, sureUntil: 0, gained: () => false }));
  expect(await letter()).toBe('b');
});

async function nodeWithLargeObject(delayMs = 0) {
  const size = 200 * KiB;
  const { clock, object, startNode } = storeOfOne(size, delayMs);
  const { node, change } = await startNode();
  const open = async (wantsBody = true) => {
    const request = { ...PLAIN_READ, name: 'b/k' };
    const { content, blockSize } = ((await clock.run(node.read({ ...request, wantsBody }))) as Found).head;
    return { name: 'b/k', versionId: '', content, blockSize, start: 0, end: size };
  };
  return {
    clock,
    object,
    node,
    open,
    async overwrite() {
      object.letter = 'b';
      await change('k');
    },
    /** Returns the object's letter. The download never ends, so it keeps its blocks. */
    async download(pinId: string) {
      const whole = await open();
      await node.pin({ ...whole, pinId, forHit: false, survey: false });
      const { data } = await clock.run(node.blocks({ ...whole, action: 'send' }));
      return joined(data).toString('latin1', 0, 1);
    },
  };
}

test("a slow answer's late Date does not let an overwrite share the blocks that a download still keeps", async () => {
  const { download, overwrite } = await nodeWithLargeObject(3000);
  expect(await download('before')).toBe('a');
  await overwrite();
  expect(await download('after')).toBe('b');
});

test('blocks that were overwritten within their second are not taken for the content once it has passed', async () => {
  const { clock, download, overwrite } = await nodeWithLargeObject();
  expect(await download('before')).toBe('a');
  await overwrite();
  await clock.advance(5000);
  expect(await download('after')).toBe('b');
});

test('a node keeps no blocks of a later overwrite from a store that gives every content one ETag', async () => {
  const { clock, object, node, open } = await nodeWithLargeObject();
  const whole = await open(false);
  Object.assign(object, { letter: 'b', modifiedAt: 1000 });
  expect((await clock.run(node.blocks({ ...whole, action: 'send' }))).status).toBe('changed');
});
