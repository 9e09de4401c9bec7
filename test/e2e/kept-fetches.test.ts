// Whatever the store sends is kept, and counted as having come from the store.
import { randomBytes } from 'node:crypto';
import { expect, test, vi } from 'vitest';
import { stripeAt } from '../../lib/blocks/layout.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { digest } from '../rig/client.ts';
import { begin, download, finish, madeUp } from '../rig/made-up.ts';
import { gate } from '../rig/store.ts';
import { systemForTest } from '../rig/system.ts';

test('a node that has lost its cache keeps what it fetches, though the front end has copies', async () => {
  const system = await systemForTest({ nodes: 1 });
  const objects = Array.from({ length: 20 }, () => madeUp(system, 100_000));
  const readAll = async () => new Set(await Promise.all(objects.map(({ name }) => download(system.client, name))));
  await readAll();
  await system.client.send('POST', '_cache/purge', { query: { prefix: `${system.bucket}/` } });
  expect([await readAll(), await readAll()]).toEqual([new Set(['MISS']), new Set(['HIT'])]);
  await vi.waitFor(async () =>
    expect(await system.nodes[0].node.stats(0)).toMatchObject({
      sizeBytes: expect.toSatisfy((bytes) => bytes > 2_000_000),
      bytesFromStore: 4_000_000,
      bytesFromCache: 2_000_000,
    }),
  );
});

test('the body that comes with a cold 304 is kept for the next reader', async () => {
  const system = await systemForTest({ nodes: 1 });
  const object = madeUp(system, 100_000);
  expect((await system.client.get(object.name, { headers: { 'if-none-match': '"made-up"' } })).status).toBe(304);
  await vi.waitUntil(() => system.nodes[0].node.memory.sizeBytes > object.size, 5000);
  expect([await download(system.client, object.name), object.sent]).toEqual(['HIT', object.size]);
});

test('the blocks of an object that was read just after its write outlast its head, on every node', async () => {
  const env = { CACHE_BLOCK_SIZE_BYTES: '64KiB', CACHE_LOCAL_SIZE_BYTES: '0' };
  const system = await systemForTest({ listed: true, env });
  const [name, body] = [system.newName(), randomBytes(12 * MiB)];
  const told = system.nodes.map(({ node }) => vi.spyOn(node, 'settle'));
  await system.client.put(name, body);
  await system.client.get(name);
  await vi.waitUntil(() => told.flatMap(({ mock }) => mock.calls).length === 2, 10_000);
  const ageOf = ({ headers }) => Date.parse(headers.date) - Date.parse(headers['last-modified']);
  await vi.waitUntil(async () => ageOf(await system.store.direct.head(name)) >= 3000, 10_000);
  // Its new owner has joined since, and so has heard nothing.
  const owner = system.nodes.find(({ address }) => address === system.view.current?.ring.nodeFor(name));
  await owner.close();
  await system.addNode({ FLEET_LISTEN_ADDR: owner.address, FLEET_NODES: system.env.FLEET_NODES });
  const { client, view } = await system.addFrontEnd();
  await client.head(name);
  const before = system.store.requests(`GET /${name}`).length;
  expect(digest((await client.get(name)).body)).toBe(digest(body));
  const starts = system.store.requests(`GET /${name}`).map(({ headers }) => Number(/\d+/.exec(headers.range ?? '')));
  const fetchers = starts.slice(before).map((start) => view.current?.ring.nodeFor(name, stripeAt(start, 64 * KiB)));
  expect(new Set(fetchers)).toEqual(new Set([owner.address]));
});

test("the store's first response ends with its download, though a hit of the same object goes on", async () => {
  const system = await systemForTest({ listed: true, env: { CACHE_BLOCK_SIZE_BYTES: '64KiB' } });
  const [object, closed] = [madeUp(system, 24 * MiB), gate()];
  system.store.intercept(object.name, (request) => {
    if (!request.headers.range) request.outgoing.on('close', closed.open);
    return object.answer(request);
  });
  await download(system.client, object.name);
  const stalled = await begin((await system.addFrontEnd()).client, object.name);
  await closed.opened;
  expect(await finish(stalled)).toBe('HIT');
});
