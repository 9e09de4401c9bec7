import { describe, expect, it } from 'vitest';
import { seededRandom } from '../../cli/sim/random.ts';
import { Cache, type Quota } from '../../lib/cache/index.ts';
import { ManualClock } from './manual-clock.ts';

const keys = (group: string, length: number, from = 0) => Array.from({ length }, (_, i) => `${group}/${from + i}`);
const groupOf = (key: string) => key.split('/')[0];

function shared(quotas: Record<string, Quota | undefined>, options = {}) {
  const clock = new ManualClock();
  const cache = new Cache<string, number>({
    ...{ maxWeight: 1000, weigh: (_, weight) => weight, clock },
    ...{ groupOf, quotaOf: (group) => quotas[group], ...options },
  });
  const hitRatio = (some: string[]) =>
    some.filter((key) => cache.get(key) ?? void cache.set(key, 1)).length / some.length;
  /** Reads each key `times` times, 20 keys at a time, and returns the hit ratio of the repeats. */
  const scan = (length: number, times: number) => {
    let hits = 0;
    for (let from = 0; from < length; from += 20)
      for (let pass = 0; pass < times; pass++) hits += hitRatio(keys('scan', 20, from)) * 20;
    return hits / (length * (times - 1));
  };
  return { cache, clock, hitRatio, scan };
}

describe.each([1, 2, 5])('beside a scan that reads each key %i times', (times) => {
  const outcome = (quotas: Record<string, Quota>, reads: number) => {
    const { hitRatio, scan } = shared(quotas);
    for (let round = 0; round < reads; round++) hitRatio(keys('hot', 800));
    return { repeats: scan(10_000, times), hot: hitRatio(keys('hot', 800)) };
  };

  it('a hot set is lost with no quota', () => expect(outcome({}, 3).hot).toBeLessThan(0.7));

  it.each([{ scan: { maxWeight: 200 } }, { hot: { reservedWeight: 800 } }])('it stays with %j', (quotas) => {
    for (const reads of [1, 3]) {
      const { hot, repeats } = outcome(quotas, reads);
      expect(hot).toBe(1);
      if (times > 1) expect(repeats).toBeGreaterThan(0.9);
    }
  });
});

it('lends a reserve that is not used, and takes it back', () => {
  const { cache, hitRatio } = shared({ a: { reservedWeight: 900 } });
  for (let round = 0; round < 3; round++) hitRatio(keys('b', 1000));
  expect(cache.groupWeights.get('b')).toBe(1000);
  hitRatio(keys('a', 900));
  expect(Object.fromEntries(cache.groupWeights)).toEqual({ a: 900, b: 100 });
});

it.each([{ maxWeight: 200 }, { reservedWeight: 200 }])("keeps a group's hot keys through its own scan: %j", (quota) => {
  const { hitRatio, scan } = shared({ a: quota });
  for (let round = 0; round < 3; round++) hitRatio(keys('a', 80));
  hitRatio(keys('a', 5000, 1000));
  if (quota.reservedWeight) scan(5000, 2);
  expect(hitRatio(keys('a', 80))).toBe(1);
});

it('gives a reserve that is full of old entries to the new hot set, with no miss', () => {
  const { hitRatio, scan } = shared({ a: { reservedWeight: 400 } });
  hitRatio(keys('a', 400, 1000));
  for (let round = 0; round < 2; round++) hitRatio(keys('a', 300));
  scan(5000, 2);
  expect(hitRatio(keys('a', 300))).toBe(1);
});

it('moves what is cached under new quotas a slice at a time, and drops only what no longer fits', () => {
  const quotas: Record<string, Quota | undefined> = { a: { reservedWeight: 3000 } };
  const { cache, clock, hitRatio } = shared(quotas, { maxWeight: 10_000 });
  hitRatio([...keys('a', 3000), ...keys('b', 3000), ...keys('c', 3000)]);
  hitRatio(keys('b', 40));
  Object.assign(quotas, { a: undefined, b: { maxWeight: 100 }, c: { reservedWeight: 3000 } });
  cache.review();
  expect(cache.size).toBe(9000);
  clock.advance(0);
  expect(Object.fromEntries(cache.groupWeights)).toEqual({ a: 3000, b: 100, c: 3000 });
  expect(hitRatio(keys('b', 40))).toBe(1);
  for (const key of keys('scan', 30_000)) hitRatio([key, key]);
  expect(cache.groupWeights.get('a')).toBeLessThan(1000);
  expect(cache.groupWeights.get('c')).toBe(3000);
});

it('applies a shorter or a longer idle time to what is cached', () => {
  const { cache, clock } = shared({}, { ttiMs: 1000 });
  cache.set('a', 1);
  cache.review({ ttiMs: Infinity });
  clock.advance(5000);
  cache.review({ ttiMs: 100 });
  clock.advance(99);
  expect(cache.has('a')).toBe(true);
  clock.advance(1);
  expect(cache.has('a')).toBe(false);
});

it.each([1, 2, 3])('keeps every limit and reserve through random calls, with seed %i', (seed) => {
  const random = seededRandom(seed);
  const below = (limit: number) => Math.floor(random() * limit);
  const quotas: Record<string, Quota> = {};
  const deal = () => {
    quotas.a = { reservedWeight: 1 + below(500) };
    quotas.b = { reservedWeight: 1 + below(500), maxWeight: 500 + below(200) };
    quotas.c = quotas.d = { maxWeight: below(400), maxEntries: 1 + below(30) };
  };
  deal();
  const evicted = new Set<string>();
  const onRemove = (key: string, _: number, cause: string) => cause === 'size' && evicted.add(groupOf(key));
  const { cache } = shared(quotas, { onRemove });
  for (let step = 0; step < 3000; step++) {
    const [group, choice] = ['abcde'[below(5)], below(100)];
    const [key, before] = [`${group}/${below(150)}`, cache.groupWeights];
    evicted.clear();
    if (choice < 45) cache.get(key);
    else if (choice < 85) cache.set(key, 1 + below(below(10) === 0 ? 150 : 15));
    else if (choice < 90) cache.adopt(key, 1 + below(15), below(6));
    else if (choice < 98) cache.delete(key);
    else if (choice < 99) {
      cache.resize({ maxWeight: below(1000) });
      expect(cache.weight).toBeLessThanOrEqual(cache.limits.maxWeight);
      cache.resize({ maxWeight: 1000 });
    } else {
      deal();
      cache.review();
    }
    const held = new Map<string, number>();
    for (const [it, weight] of cache.entries()) held.set(groupOf(it), (held.get(groupOf(it)) ?? 0) + weight);
    const of = (name: string) => held.get(name) ?? 0;
    const isRobbed = (name: string) =>
      choice < 98 &&
      name !== group &&
      evicted.has(name) &&
      (before.get(name) ?? 0) <= (quotas[name].reservedWeight ?? 0);
    const faults = {
      sums: [...'abcde'].some((name) => of(name) !== (cache.groupWeights.get(name) ?? 0)),
      total: cache.weight > 1000 || cache.weight !== [...held.values()].reduce((a, b) => a + b, 0),
      limits: of('b') > (quotas.b.maxWeight ?? 0) || of('c') + of('d') > (quotas.c.maxWeight ?? 0),
      reserves: isRobbed('a') || isRobbed('b'),
    };
    if (Object.values(faults).includes(true)) expect.fail(JSON.stringify({ step, faults }));
  }
});
