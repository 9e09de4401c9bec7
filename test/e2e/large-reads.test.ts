import { randomBytes } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { mix } from '../../lib/hashing/mix.ts';
import { writeBody } from '../../lib/http/message.ts';
import { GiB, KiB, MiB } from '../../lib/memory/bytes.ts';
import { digest } from '../rig/client.ts';
import { begin, download, finish, madeUp } from '../rig/made-up.ts';
import { gate, MINIO } from '../rig/store.ts';
import { type System, systemForTest, useSystem } from '../rig/system.ts';

const FROM_START = { headers: { range: 'bytes=0-' } };
const times = <T>(count: number, make: (i: number) => T) => Array.from({ length: count }, (_, i) => make(i));

async function cachedBytes({ view }: System) {
  const stats = await Promise.all((view.current?.nodes ?? []).map((node) => view.peers.get(node).stats(0)));
  return stats.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
}

describe.each([
  { shape: 'a lone server', nodes: 0, env: {} },
  { shape: 'three nodes', nodes: 3, env: {} },
  { shape: 'a node and a front end with no copies', nodes: 1, env: { CACHE_LOCAL_SIZE_BYTES: '0' } },
])('through $shape', ({ nodes, env }) => {
  const system = useSystem({ nodes, env });

  test('8 readers of a cold 48 MiB object fetch it once, and the next reader nothing', async () => {
    const object = madeUp(system, 48 * MiB);
    await Promise.all(times(8, () => download(system.client, object.name, FROM_START)));
    expect([await download(system.client, object.name), object.sent]).toEqual(['HIT', object.size]);
  });

  test('a reader who asks for all of 500 MiB and leaves costs at most 16 MiB', async () => {
    const object = madeUp(system, 500 * MiB);
    const response = await begin(system.client, object.name, FROM_START);
    await setTimeout(200);
    response.destroy();
    await system.idle();
    expect(object.sent).toBeLessThanOrEqual(16 * MiB);
  });

  test('neither a read nor an inspection of 1 TiB asks a node about each stripe', async () => {
    const { name } = madeUp(system, 1024 * GiB);
    const spies = system.nodes.flatMap(({ node }) => [vi.spyOn(node, 'blocks'), vi.spyOn(node, 'pin')]);
    (await begin(system.client, name, FROM_START)).destroy();
    await download(system.client, name, { headers: { range: `bytes=${512 * GiB}-${512 * GiB + 2 * MiB - 1}` } });
    await system.idle();
    const report = JSON.parse((await system.client.get('_cache/inspect', { query: { name } })).text);
    // The range's two blocks, and as much of two stripes as had arrived when the first reader's fetch was cancelled.
    const isFew = expect.toSatisfy((count: number) => count >= 2 && count <= 18);
    expect([report.blocks, report.cachedBlocks]).toEqual([1024 * 1024, isFew]);
    expect(spies.flatMap((spy) => spy.mock.calls as unknown[]).length).toBeLessThan(100);
  });

  test.each(['PUT', 'DELETE'])('a %s does not cut a response that began as a hit', async (method) => {
    const [name, body] = [system.newName(), randomBytes(32 * MiB)];
    await system.store.direct.put(name, body);
    await system.client.get(name);
    // The first front end may have copies, and this one has none yet.
    const { client } = nodes > 0 ? await system.addFrontEnd() : system;
    const responses = [await begin(client, name), await begin(system.client, name)];
    await system.client.send(method, name, { body: method === 'PUT' ? 'new' : undefined });
    expect((await client.get(name)).text).toMatch(method === 'PUT' ? /^new$/ : /NoSuchKey/);
    for (const response of responses) {
      const received = digest(Buffer.concat(await response.toArray()));
      expect([response.headers['x-cache'], received]).toEqual(['HIT', digest(body)]);
    }
  });

  test('stalled readers of a hit, and readers of stalled misses, leave other hits alone', async () => {
    const [large, small] = [madeUp(system, 10 * MiB), madeUp(system, 200 * KiB)];
    for (const { name } of [large, small]) await download(system.client, name);
    const [hung, store] = [madeUp(system, 48 * MiB), gate()];
    await system.client.head(hung.name);
    system.store.intercept(hung.name, (request) => store.opened.then(() => hung.answer(request)));
    const blockOf = (i: number) => ({ headers: { range: `bytes=${i * MiB}-${(i + 1) * MiB - 1}` } });
    const misses = times(40, (i) => download(system.client, hung.name, blockOf(i)));
    const stalled = await Promise.all(times(100, () => begin(system.client, large.name)));
    await vi.waitUntil(() => hung.requests().length > 40, 10_000);

    const { client } = system;
    expect([await download(client, small.name), await download(client, large.name)]).toEqual(['HIT', 'HIT']);
    expect([small.sent, stalled.every(({ headers }) => headers['x-cache'] === 'HIT')]).toEqual([small.size, true]);
    store.open();
    expect(new Set(await Promise.all(misses))).toEqual(new Set(['MISS']));
    for (const response of stalled) response.destroy();
  });

  describe('with little memory', () => {
    const blockSize = 256 * KiB;
    const small = (mib: number) =>
      systemForTest({
        nodes,
        env: {
          CACHE_BLOCK_SIZE_BYTES: String(blockSize),
          CACHE_MAX_SIZE_BYTES: String(Math.floor((mib * MiB) / Math.max(1, nodes))),
          CACHE_LOCAL_SIZE_BYTES: '0',
        },
      });

    test('slow cold downloads into a full cache fetch each byte once', async () => {
      const tight = await small(12);
      await download(tight.client, madeUp(tight, 16 * MiB).name);
      const objects = times(3, () => madeUp(tight, 24 * MiB));
      // Only a lone server can use all of a GET with no range.
      const options = nodes > 0 ? FROM_START : {};
      await Promise.all(objects.map(async ({ name }) => finish(await begin(tight.client, name, options), 20)));
      expect(objects.map(({ sent }) => sent)).toEqual(objects.map(({ size }) => size));
      expect(tight.total('cache.bypass')).toBe(0);
    });

    test('one pass over four times the cache leaves a hot set in place', async () => {
      const tight = await small(24);
      const hot = [...times(10, () => madeUp(tight, 600 * KiB)), ...times(40, () => madeUp(tight, 32 * KiB))];
      const readHot = () => Promise.all(hot.map(({ name }) => download(tight.client, name)));
      for (let round = 0; round < 3; round++) await readHot();
      await download(tight.client, madeUp(tight, 96 * MiB).name);
      expect((await readHot()).filter((outcome) => outcome === 'HIT').length).toBeGreaterThanOrEqual(0.9 * hot.length);
    });

    test('a hit is whole though its blocks are evicted and its object is gone, and the budget holds meanwhile', async () => {
      const tight = await small(48);
      const object = madeUp(tight, 20 * MiB);
      await download(tight.client, object.name);
      const response = await begin(tight.client, object.name);
      await tight.client.send('POST', '_cache/purge', { query: { prefix: `${tight.bucket}/` } });
      tight.store.intercept(object.name, ({ outgoing }) => outgoing.writeHead(404).end());
      await download(tight.client, madeUp(tight, 64 * MiB).name);
      expect(await cachedBytes(tight)).toBeLessThan(42 * MiB);
      expect(await finish(response)).toBe('HIT');
    });
  });
});

test('a lone server fetches a plain GET with one request, which an overwrite does not cut', async ({ skip }) => {
  const { client, store, newName } = await systemForTest({ nodes: 0 });
  skip(store.isMinio, MINIO.locks);
  const [name, body] = [newName(), randomBytes(48 * MiB)];
  await store.direct.put(name, body);
  const response = await begin(client, name);
  await client.put(name, 'new');
  expect(digest(Buffer.concat(await response.toArray()))).toBe(digest(body));
  expect(store.requests(`GET /${name}`)).toHaveLength(1);
});

test("a delete frees an object's blocks on every node", async () => {
  const system = await systemForTest({ roster: true, env: { CACHE_BLOCK_SIZE_BYTES: '64KiB' } });
  const name = system.newName();
  await system.client.put(name, randomBytes(16 * MiB));
  await system.client.get(name);
  expect(system.nodes.filter(({ node }) => node.memory.sizeBytes > 0)).toHaveLength(3);
  await system.client.delete(name);
  await vi.waitFor(async () => expect(await cachedBytes(system)).toBe(0), 5000);
});

test('nodes that know no pins still serve and count large objects', async () => {
  const system = await systemForTest({ env: { CACHE_LOCAL_SIZE_BYTES: '0' } });
  for (const address of system.view.current?.nodes ?? [])
    vi.spyOn(system.view.peers.get(address), 'pin').mockResolvedValue(undefined);
  const { name } = madeUp(system, 20 * MiB);
  expect([await download(system.client, name), await download(system.client, name)]).toEqual(['MISS', 'HIT']);
  expect(JSON.parse((await system.client.get('_cache/inspect', { query: { name } })).text).cachedBlocks).toBe(20);
});

test('a hit within one block is whole though it comes in small pieces and is overwritten between them', async () => {
  const system = await systemForTest({ nodes: 1, env: { CACHE_LOCAL_SIZE_BYTES: '0' } });
  const [name, body] = [system.newName(), randomBytes(MiB)];
  await system.client.put(name, body).then(() => system.client.get(name));
  const noRoom = vi.spyOn(system.gateway.reader.blocks.room, 'tryTake').mockReturnValue(false);
  const { path, headers } = await system.client.sign('GET', name);
  const response = await system.gateway.handle({ method: 'GET', path, query: '', headers });
  await system.client.put(name, 'new');
  const chunks: Buffer[] = [];
  await writeBody(response.body, async (chunk) => void chunks.push(chunk));
  noRoom.mockRestore();
  expect([response.headers['x-cache'], chunks.length, digest(Buffer.concat(chunks))]).toEqual([
    'HIT',
    16,
    digest(body),
  ]);
});

test.each([
  ['in order', 0.5],
  ['shuffled', 0.5],
  ['shuffled', 0.9],
])('five passes %s, with a cache of %d of the data, get 80%% of the hits that are possible', async (order, share) => {
  const env = { CACHE_BLOCK_SIZE_BYTES: '64KiB', CACHE_MAX_SIZE_BYTES: String(share * 100 * 256 * KiB) };
  const system = await systemForTest({ nodes: 0, env });
  const objects = times(100, () => madeUp(system, 256 * KiB));
  for (let pass = 0; pass < 5; pass++) {
    const rankOf = (i: number) => (order === 'shuffled' ? mix(mix(pass) + i) : i);
    for (const i of times(100, (i) => i).sort((a, b) => rankOf(a) - rankOf(b)))
      await system.client.get(objects[i]?.name as string);
  }
  const fromCache = 1 - objects.reduce((sum, { sent }) => sum + sent, 0) / (500 * 256 * KiB);
  expect(fromCache / (0.8 * share)).toBeGreaterThanOrEqual(0.8);
});
