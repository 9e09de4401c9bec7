// Whatever the store sends is kept, and counted as having come from the store.
import { expect, test, vi } from 'vitest';
import { download, madeUp } from '../rig/made-up.ts';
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
