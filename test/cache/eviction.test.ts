import { describe, expect, it } from 'vitest';
import { seededRandom, zipfSampler } from '../../cli/sim/random.ts';
import { Cache, type CacheOptions } from '../../lib/cache/index.ts';

const MiB = 2 ** 20;
const range = (length: number, from = 0) => Array.from({ length }, (_, i) => from + i);
const weighed = (options: CacheOptions<number, number>) => new Cache({ weigh: (_, weight) => weight, ...options });

/** Reads each key, stores those that miss, and returns the hit ratio. */
function read(cache: Cache<number, number>, keys: number[], weight = 1) {
  const before = cache.stats.hits;
  for (const key of keys) if (cache.get(key) === undefined) cache.set(key, weight);
  return (cache.stats.hits - before) / keys.length;
}

describe('eviction', () => {
  it.each([1, 2, 5, 19, 20])('holds exactly %i entries when that is its only limit', (maxEntries) => {
    const cache = new Cache<number, number>({ maxEntries, shards: 16 });
    read(cache, range(maxEntries));
    expect(read(cache, range(maxEntries))).toBe(1);
    read(cache, range(100, 100));
    expect([cache.size, cache.has(199)]).toEqual([maxEntries, true]);
  });

  it('keeps what is read often through a scan of a hundred times its size', () => {
    const cache = new Cache<number, number>({ maxEntries: 100 });
    for (let round = 0; round < 3; round++) read(cache, range(50));
    read(cache, range(10_000, 1000));
    expect(read(cache, range(50))).toBe(1);
  });

  it('lets a key that comes back as a ghost outlast a scan', () => {
    const cache = new Cache<number, number>({ maxEntries: 100 });
    read(cache, range(200));
    // Key 50 is a ghost, which ends the scan, so key 999 leaves by way of the small queue.
    read(cache, [999, 50, 51, 52, 53, 54, 55]);
    expect(cache.has(999)).toBe(false);
    read(cache, [999, 998]);
    read(cache, range(1000, 1000));
    expect([cache.has(999), cache.has(998)]).toEqual([true, false]);
  });

  it('lengthens the small queue for keys that come back just too late', () => {
    const cache = new Cache<number, number>({ maxEntries: 1000 });
    const eachTwice = (from: number) => range(20_000, from).flatMap((key) => [key, key - 130]);
    read(cache, range(1000, -5000));
    read(cache, eachTwice(0));
    expect(read(cache, eachTwice(20_000))).toBeGreaterThan(0.4);
  });

  it('promotes an entry on one hit, whatever its weight', () => {
    const cache = weighed({ maxWeight: 10_000 });
    read(cache, range(200, 1000), 100);
    read(cache, [1, 1], 10);
    read(cache, [2, 3, 3], 100);
    read(cache, range(200, 2000), 100);
    expect([1, 2, 3].map((key) => cache.has(key))).toEqual([true, false, true]);
  });

  it('serves objects of a quarter of its size, whatever the number of shards', () => {
    const cache = weighed({ maxWeight: 4 * MiB, shards: 16 });
    for (const key of range(20)) expect(read(cache, [key, key], MiB)).toBe(0.5);
  });

  it('takes an unusually heavy entry into a full cache only when it is seen again', () => {
    const cache = weighed({ maxWeight: 1000 });
    read(cache, range(100), 10);
    expect([cache.set(-1, 400), cache.size]).toEqual([false, 100]);
    expect([cache.set(-1, 400), cache.size]).toEqual([true, 61]);
  });

  it('hits the same with 16 shards as with one', () => {
    const draw = zipfSampler(5000, 1, seededRandom(1));
    const keys = range(20_000).map(draw);
    const [one, many] = [1, 16].map((shards) => read(weighed({ maxEntries: 200, shards }), keys));
    expect(many).toBe(one);
    expect(one).toBeGreaterThan(0.55);
  });

  it('keeps the hottest entries when it shrinks, and fills again when it grows', () => {
    const cache = weighed({ maxEntries: 100, maxWeight: 1000 });
    read(cache, [...range(100), ...range(5, 40), ...range(5, 40)]);
    cache.resize({ maxEntries: 20 });
    expect([cache.size, read(cache, range(5, 40)), cache.limits.maxWeight]).toEqual([20, 1, 1000]);
    cache.resize({ maxEntries: 500 });
    read(cache, range(1000, 1000));
    expect(cache.size).toBe(500);
  });

  it.each([
    [{}, /needs a bound/],
    [{ maxEntries: -1 }, /maxEntries must be/],
    [{ maxWeight: Number.NaN }, /maxWeight must be/],
    [{ maxEntries: 1, shards: 0 }, /shards must be/],
    [{ maxEntries: 1, ttlMs: -5 }, /ttlMs must be/],
  ])('refuses the options %o', (options, message) => {
    expect(() => new Cache(options)).toThrow(message);
  });

  it('changes nothing when the weigher gives nonsense', () => {
    const cache = weighed({ maxWeight: 10 });
    cache.set(1, 5);
    expect(() => cache.set(1, Number.NaN)).toThrow(/weight must be/);
    expect([cache.get(1), cache.weight]).toEqual([5, 5]);
  });
});

describe('an entry from another cache', () => {
  it('keeps its rank, and displaces only lower ranks', () => {
    const cache = weighed({ maxWeight: 4 });
    for (const [key, rank] of [3, 1, 2, 4].entries()) cache.adopt(key, 1, rank);
    const keys = () => [...cache.entries()].map(([key]) => key).sort();

    expect(cache.adopt(4, 1, 1)).toBe(false);
    expect(cache.adopt(5, 3, 3)).toBe(false);
    expect(keys()).toEqual([0, 1, 2, 3]);
    expect(cache.adopt(6, 1, 3)).toBe(true);
    expect(keys()).toEqual([0, 2, 3, 6]);
    expect(keys().map((key) => cache.rankOf(key))).toEqual([3, 2, 4, 3]);
  });
});
