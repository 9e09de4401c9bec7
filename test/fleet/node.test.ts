// What a node keeps and for how long, on a fake clock.
import { expect, test } from 'vitest';
import { guardMemory } from '../../cache-node/storage/memory-guard.ts';
import { type Found, type Head, PIN_LIFE_MS } from '../../lib/fleet/peer.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { nodeWith } from './node-with.ts';

test('a small object expires after the TTL however often it is read, and its memory is freed without a read', async () => {
  const { node, clock, put, read, metrics } = nodeWith({ CACHE_TTL_SECONDS: '60' });
  put('a', 60 * KiB);
  await read('a');
  await clock.advance(59_000);
  expect([await read('a'), node.memory.sizeBytes > 60 * KiB]).toEqual(['found hit', true]);
  await clock.advance(5000);
  expect([node.memory.sizeBytes, metrics.total('cache.eviction', 'expired'), await read('a')]).toEqual([
    0,
    1,
    'found miss',
  ]);
});

test('CACHE_TTI_SECONDS expires what nobody reads', async () => {
  const { clock, put, read } = nodeWith({ CACHE_TTI_SECONDS: '10' });
  for (const key of ['busy', 'idle']) await Promise.resolve(put(key)).then(() => read(key));
  for (let i = 0; i < 3; i++) await clock.advance(6000).then(() => read('busy'));
  expect([await read('busy'), await read('idle')]).toEqual(['found hit', 'found miss']);
});

test('the longest prefix of CACHE_RULES decides', async () => {
  const rules = [
    { prefix: 'b/logs/', ttlSeconds: 5 },
    { prefix: 'b/logs/archive/' },
    { prefix: 'b/tmp/', cache: false },
  ];
  const { clock, put, read } = nodeWith({ CACHE_RULES: JSON.stringify(rules) });
  const keys = ['logs/today', 'logs/archive/2020', 'tmp/x'];
  for (const key of keys) await Promise.resolve(put(key)).then(() => read(key));
  await clock.advance(6000);
  expect(await Promise.all(keys.map(read))).toEqual(['found miss', 'found hit', 'rule']);
});

test('a flood of reads for a missing key costs one request per negative TTL, until a write', async () => {
  const { clock, put, read, asked, change } = nodeWith({ CACHE_NEGATIVE_TTL_SECONDS: '5' });
  for (let second = 0; second < 12; second++)
    await Promise.all(Array(50).fill('gone').map(read)).then(() => clock.advance(1000));
  expect([asked.length, await read('gone')]).toEqual([3, 'store-error hit']);
  put('gone');
  await change('gone');
  expect(await read('gone')).toBe('found miss');
});

test('missing keys cannot flush real entries', async () => {
  const { node, put, read, reply } = nodeWith({
    CACHE_NEGATIVE_TTL_SECONDS: '60',
    CACHE_MAX_ENTRIES: '5',
    CACHE_MAX_SIZE_BYTES: '200KiB',
  });
  put('real');
  await read('real');
  for (let i = 0; i < 1000; i++) await reply(`missing-${i}`);
  expect([await read('real'), node.memory.sizeBytes <= 200 * KiB]).toEqual(['found hit', true]);
});

test('CACHE_MAX_ENTRIES counts objects rather than blocks, and the byte limit holds', async () => {
  const { node, put, read } = nodeWith({
    CACHE_MAX_ENTRIES: '3',
    CACHE_MAX_SIZE_BYTES: '4MiB',
    CACHE_BLOCK_SIZE_BYTES: '64KiB',
  });
  const fill = async (count: number) => {
    for (let i = 0; i < count; i++) await Promise.resolve(put(`k${i}`, 512 * KiB)).then(() => read(`k${i}`));
  };
  await fill(3);
  expect([node.memory.objectCount, node.memory.sizeBytes > 3 * 512 * KiB]).toEqual([3, true]);
  await fill(20);
  expect([node.memory.objectCount <= 3, node.memory.sizeBytes <= 4 * MiB]).toEqual([true, true]);
});

test("a write drops an object's blocks with its head, and no other object's", async () => {
  const { node, put, read, change } = nodeWith({});
  for (const key of ['a', 'ab']) await Promise.resolve(put(key, 3 * MiB)).then(() => read(key));
  await change('a');
  expect([Math.floor(node.memory.sizeBytes / MiB), await read('ab')]).toEqual([3, 'found hit']);
});

test("each write has a hold of its own, and a dead writer's runs out", async () => {
  const { clock, put, read, change } = nodeWith({});
  put('a');
  await change('a', 'dies', 15_000);
  await change('a', 'finishes', 15_000);
  await change('a', 'finishes', 0);
  await clock.advance(14_000);
  expect(await read('a')).toBe('held');
  await clock.advance(1001);
  expect(await read('a')).toBe('found miss');
});

test('a report of an old head leaves its successor alone', async () => {
  const { node, put, read, reply, change } = nodeWith({});
  put('a');
  const forgetter = async () => {
    const stamp = ((await reply('a')) as Found).head?.stamp as string;
    return () => node.forget({ name: 'b/a', versionId: '', stamp });
  };
  const forgetOld = await forgetter();
  await change('a');
  const forgetNew = await forgetter();
  expect(await forgetOld().then(() => read('a'))).toBe('found hit');
  expect(await forgetNew().then(() => read('a'))).toBe('found miss');
});

test("the cache shrinks near its container's limit, and grows back", async () => {
  const world = nodeWith({ CACHE_MAX_SIZE_BYTES: '2MiB' });
  const { memory } = world.node;
  const fill = async () => {
    for (let i = 0; i < 100; i++) await Promise.resolve(world.put(`k${i}`, 32 * KiB)).then(() => world.reply(`k${i}`));
  };
  let others = 3 * MiB;
  guardMemory(memory, () => 2 * MiB, world, { limit: () => 4.5 * MiB, resident: () => others + memory.sizeBytes });
  await fill();
  await world.clock.advance(60_000);
  expect(memory.sizeBytes).toBeLessThan(1.1 * MiB);
  others = 0;
  await world.clock.advance(60_000);
  await fill();
  expect(memory.sizeBytes).toBeGreaterThan(1.9 * MiB);
});

test.each([
  [{ CACHE_MAX_ENTRIES: '3' }, 'entries'],
  [{ CACHE_MAX_SIZE_BYTES: '100KiB' }, 'size'],
])('with %j, evictions are put down to %s', async (env, limit) => {
  const { node, put, read } = nodeWith(env);
  for (let i = 0; i < 20; i++) await Promise.resolve(put(`k${i}`, 8 * KiB)).then(() => read(`k${i}`));
  const { evictions, evictionLimits } = await node.stats(0);
  expect([evictions > 0, evictionLimits]).toEqual([true, { [limit]: evictions }]);
});

test('a pin keeps blocks through a write for as long as it is named, and runs out if its front end has gone', async () => {
  const { node, clock, put, read, reply, change } = nodeWith({});
  put('a', 3 * MiB);
  await read('a');
  const { content, blockSize } = ((await reply('a')) as Found).head as Head;
  const pin = (start: number) =>
    node.pin({ pinId: 'p', name: 'b/a', content, blockSize, start, end: 3 * MiB, forHit: true, survey: true });
  await pin(0);
  await change('a');
  await clock.advance(PIN_LIFE_MS - 1);
  expect((await pin(MiB)).cached).toEqual([{ start: MiB, end: 3 * MiB }]);
  await clock.advance(PIN_LIFE_MS - 1);
  expect(node.memory.blocks.inUse).toEqual({ pins: 1, bytes: 2 * MiB });
  await clock.advance(5000);
  expect([node.memory.blocks.inUse, node.memory.sizeBytes]).toEqual([{ pins: 0, bytes: 0 }, 0]);
});
