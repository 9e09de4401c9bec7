import { describe, expect, it, vi } from 'vitest';
import { Cache, type CacheOptions } from '../../lib/cache/index.ts';
import { ManualClock } from './manual-clock.ts';

const DAY = 86_400_000;

function filled(entries: number, options: CacheOptions<number, number> = {}) {
  const clock = new ManualClock();
  const cache = new Cache<number, number>({ maxEntries: 100_000, clock, ...options });
  for (let key = 0; key < entries; key++) cache.set(key, key);
  return { cache, clock };
}

describe('expiry', () => {
  it('frees an entry after a year without a read, waking only a few times', () => {
    const { cache, clock } = filled(1, { ttlMs: 365 * DAY });
    clock.advance(365 * DAY - 1);
    expect(cache.size).toBe(1);
    clock.advance(101);
    expect([cache.size, clock.pending]).toEqual([0, 0]);
    expect(clock.tasksRun).toBeLessThan(30);
  });

  it('frees many entries that expire together in slices', () => {
    const { cache, clock } = filled(10_000, { ttlMs: 1000 });
    clock.runOne(1000);
    expect(cache.size).toBeGreaterThan(5000);
    expect(cache.size).toBeLessThan(10_000);
    expect([...cache.entries()]).toEqual([]);
    clock.advance(0);
    expect(cache.size).toBe(0);
  });

  it('lets onUpdate keep, or add to, the time that is left', () => {
    const onUpdate = (_: number, value: number, left: number) => (value > 0 ? left + value : undefined);
    const { cache, clock } = filled(2, { expiry: { onCreate: () => 1000, onUpdate } });
    clock.advance(600);
    cache.set(0, 0);
    cache.set(1, 50);
    clock.advance(449);
    expect([cache.has(0), cache.has(1)]).toEqual([false, true]);
    clock.advance(1);
    expect(cache.has(1)).toBe(false);
  });

  it.each([0, -1, Number.NaN])('does not store a value with a lifetime of %d', (ms) => {
    expect(filled(1, { expiry: { onCreate: () => ms } }).cache.size).toBe(0);
  });

  it('runs on real timers by default', async () => {
    const onRemove = vi.fn();
    new Cache<string, number>({ maxEntries: 1, ttlMs: 1, onRemove }).set('a', 1);
    await vi.waitFor(() => expect(onRemove).toHaveBeenCalledWith('a', 1, 'expired'), 5000);
  });

  it('leaves no timer once closed, and still hides dead entries', () => {
    const { cache, clock } = filled(2, { ttlMs: 10 });
    cache.deleteWhere((key) => key === 0);
    cache.close();
    cache.set(5, 5);
    expect([clock.pending, cache.has(0)]).toEqual([0, false]);
    clock.skip(10);
    expect(cache.has(5)).toBe(false);
  });
});

describe('purges', () => {
  it('are in force before any entry is looked at, and are swept in slices', () => {
    const { cache, clock } = filled(20_000);
    let calls = 0;
    cache.deleteWhere((key) => ++calls > 0 && key % 2 === 0);
    expect([calls, cache.get(2), cache.get(3)]).toEqual([0, undefined, 3]);
    cache.set(19_998, -1);
    clock.runOne();
    expect(calls).toBeLessThan(5000);
    clock.advance(0);
    expect([cache.size, cache.get(19_998), clock.pending]).toEqual([10_001, -1, 0]);
  });

  it('apply a predicate added in mid-sweep to the entries already passed', () => {
    const { cache, clock } = filled(10_000);
    cache.deleteWhere((key) => key === 0);
    clock.runOne();
    cache.deleteWhere((key) => key === 1);
    clock.advance(0);
    expect([cache.size, cache.has(1)]).toEqual([9998, false]);
  });

  it('keep each slice short however many are pending', () => {
    const { cache, clock } = filled(500);
    let calls = 0;
    for (let i = 0; i < 1000; i++) cache.deleteWhere(() => ++calls < 0);
    clock.runOne();
    expect([calls <= 5000, clock.pending]).toEqual([true, 1]);
  });

  it('end a slice by the clock when a predicate is slow', () => {
    const { cache, clock } = filled(1000);
    cache.deleteWhere(() => Boolean(clock.skip(0.25)));
    clock.runOne();
    expect([clock.now() <= 10, clock.pending]).toEqual([true, 1]);
  });

  it('are bounded, at the cost of the entries that the oldest has not been tried on', () => {
    const { cache, clock } = filled(10_000);
    let calls = 0;
    cache.deleteWhere((key) => key === 9999);
    clock.runOne();
    for (let i = 0; i < 5000; i++) {
      cache.deleteWhere((key) => ++calls > 0 && key === 1);
      cache.get(0);
    }
    cache.set(-1, -1);
    calls = 0;
    expect([cache.has(9999), cache.has(1), cache.has(2), cache.has(0)]).toEqual([false, false, false, true]);
    expect(calls).toBeLessThanOrEqual(1024);
    clock.advance(0);
    expect([[...cache.entries()].map(([key]) => key).sort(), cache.size, clock.pending]).toEqual([[-1, 0], 2, 0]);
  });

  it('drop an entry on which the predicate throws', () => {
    const { cache } = filled(1);
    cache.deleteWhere(() => JSON.parse('{'));
    expect(cache.has(0)).toBe(false);
  });
});

describe('the removal listener', () => {
  it('finds the cache consistent, and may change it', () => {
    const seen: unknown[] = [];
    const { cache } = filled(3, {
      onRemove: (key, value, cause) => {
        seen.push([key, value, cause, cache.peek(key)]);
        cache.delete(key + 1);
      },
    });
    cache.set(0, 9);
    expect(seen).toEqual([
      [0, 0, 'replaced', 9],
      [1, 1, 'explicit', undefined],
      [2, 2, 'explicit', undefined],
    ]);
  });

  it('hears of every removal even if it throws', () => {
    const onRemove = vi.fn(() => JSON.parse('{'));
    const { cache } = filled(3, { onRemove });
    expect(() => cache.clear()).toThrow(SyntaxError);
    expect([onRemove.mock.calls.length, cache.size]).toEqual([3, 0]);
  });
});

describe('iteration', () => {
  it('yields each key that stays exactly once, and ends, while others come and go', () => {
    const { cache } = filled(100, { shards: 4 });
    const seen: number[] = [];
    for (const [key] of cache.entries()) {
      seen.push(key);
      cache.delete(99 - (seen.length % 50));
      cache.set(1000 + seen.length, 0);
      cache.set(seen.length % 50, 0);
    }
    expect(seen.filter((key) => key < 50).sort((a, b) => a - b)).toEqual([...Array(50).keys()]);
  });
});
