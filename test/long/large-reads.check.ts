// Hundreds of mebibytes of made-up objects. They never reach the store, so one kind of store is enough.
import { describe, expect, test, vi } from 'vitest';
import { mix } from '../../lib/hashing/mix.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { cachedBytes, FROM_START, SHAPES, times } from '../e2e/large-reads.ts';
import { begin, download, finish, madeUp } from '../rig/made-up.ts';
import { gate } from '../rig/store.ts';
import { systemForTest, useSystem } from '../rig/system.ts';

describe.each(SHAPES)('through $shape', ({ nodes, env }) => {
  const system = useSystem({ nodes, env });

  test('8 readers of a cold 48 MiB object fetch it once, and the next reader nothing', async () => {
    const object = madeUp(system, 48 * MiB);
    await Promise.all(times(8, () => download(system.client, object.name, FROM_START)));
    expect([await download(system.client, object.name), object.sent]).toEqual(['HIT', object.size]);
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
      // Once in a hundred names, one of three nodes gets more of the ten stripes than it has room for.
      const isSpread = ({ name }) => {
        const owners = times(10, (stripe) => tight.view.current.ring.nodeFor(name, stripe));
        return nodes < 3 || owners.every((node) => owners.filter((other) => other === node).length <= 5);
      };
      const object = times(20, () => madeUp(tight, 20 * MiB)).find(isSpread);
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

test.each([
  ['in order', 0.5],
  ['shuffled', 0.5],
  ['shuffled', 0.9],
])(
  'five passes %s, with a cache of %d of the data, get four fifths of the hits that are possible',
  async (order, share) => {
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
  },
);
