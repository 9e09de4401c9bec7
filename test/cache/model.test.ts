import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Cache, type RemovalCause } from '../../lib/cache/index.ts';
import { ManualClock } from './manual-clock.ts';

interface Value {
  weight: number;
  counts: boolean;
  wanted: boolean;
  lifeMs: number | undefined;
  lifeAfterReadMs: number | undefined;
}

interface Stored {
  key: string;
  value: Value;
  writtenAt: number;
  usedAt: number;
  policyDeadline: number;
  /** Why the model has let go of it, while the cache may still hold its memory. */
  ended?: RemovalCause;
}

const KEYS = [...'abcdefghijkl'];
const WHEEL_TICK_MS = 100;

const key = fc.constantFrom(...KEYS);
const span = fc.constantFrom(1, 50, 150, 7000, 500_000, 90_000_000);
const maybe = <T>(arbitrary: fc.Arbitrary<T>) => fc.option(arbitrary, { nil: undefined, freq: 2 });
const value = fc.record({
  weight: fc.integer({ min: 0, max: 30 }),
  counts: fc.constantFrom(true, true, false),
  wanted: fc.constantFrom(true, true, true, true, false),
  lifeMs: maybe(span),
  lifeAfterReadMs: maybe(span),
});
const limits = fc.record({ maxEntries: fc.integer({ min: 0, max: 12 }), maxWeight: fc.integer({ min: 0, max: 200 }) });
const settings = fc.record({ limits, shards: fc.integer({ min: 1, max: 5 }), ttlMs: maybe(span), ttiMs: maybe(span) });
type Settings = typeof settings extends fc.Arbitrary<infer T> ? T : never;

/** A map that never evicts. It learns of evictions from the listener, and checks that each was called for. */
class Model {
  readonly clock = new ManualClock();
  readonly cache: Cache<string, Value>;
  readonly current = new Map<string, Stored>();
  readonly unreported = new Map<Value, Stored>();
  readonly loads: { key: string; voided: boolean; finish(value: Value | undefined): Promise<void> }[] = [];
  readonly heard: [string, Value, RemovalCause][] = [];
  hits = 0;
  misses = 0;

  constructor(readonly settings: Settings) {
    const { limits, ...others } = settings;
    this.cache = new Cache<string, Value>({
      ...others,
      ...limits,
      clock: this.clock,
      weigh: (_, value) => value.weight,
      counts: (_, value) => value.counts,
      admit: (_, value) => value.wanted,
      expiry: { onCreate: (_, value) => value.lifeMs, onRead: (_, value) => value.lifeAfterReadMs },
      onRemove: (...removal) => this.heard.push(removal),
    });
  }

  deadline({ writtenAt, usedAt, policyDeadline }: Stored) {
    const { ttlMs = Infinity, ttiMs = Infinity } = this.settings;
    return Math.min(writtenAt + ttlMs, usedAt + ttiMs, policyDeadline);
  }

  live(key: string) {
    const stored = this.current.get(key);
    return stored && this.deadline(stored) > this.clock.now() ? stored : undefined;
  }

  read(key: string) {
    const stored = this.live(key);
    this[stored ? 'hits' : 'misses']++;
    if (!stored) return undefined;
    stored.usedAt = this.clock.now();
    if (stored.value.lifeAfterReadMs) stored.policyDeadline = stored.usedAt + stored.value.lifeAfterReadMs;
    return stored.value;
  }

  end(key: string, cause: RemovalCause) {
    const stored = this.current.get(key);
    if (stored) stored.ended = cause;
    this.current.delete(key);
    for (const load of this.loads) load.voided ||= load.key === key;
  }

  write(key: string, value: Value, act: () => boolean | Promise<boolean>) {
    const { weight, count, limits } = this.cache;
    const allowed = value.wanted && value.weight <= limits.maxWeight && Number(value.counts) <= limits.maxEntries;
    const roomy = weight + value.weight <= limits.maxWeight && count + Number(value.counts) <= limits.maxEntries;
    this.end(key, 'replaced');
    return Promise.resolve(act()).then((taken) => {
      if (!allowed || roomy || value.weight <= limits.maxWeight / 10) expect(taken).toBe(allowed);
      if (roomy || !taken) expect(this.heard.map(([, , cause]) => cause)).not.toContain('size');
      if (!taken) return;
      const now = this.clock.now();
      const stored = { key, value, writtenAt: now, usedAt: now, policyDeadline: now + (value.lifeMs ?? Infinity) };
      this.current.set(key, stored);
      this.unreported.set(value, stored);
    });
  }

  check(mayEvict: boolean) {
    for (const [key, value, cause] of this.heard.splice(0)) {
      const stored = this.unreported.get(value) as Stored;
      expect(stored?.key, 'each stored value is reported once').toBe(key);
      const expired = this.deadline(stored) <= this.clock.now();
      const causes = [expired && 'expired', stored.ended, !stored.ended && mayEvict && 'size'];
      expect(causes).toContain(cause);
      this.unreported.delete(value);
      if (this.current.get(key) === stored) this.current.delete(key);
    }
    const held = [...this.unreported.keys()];
    const live = KEYS.filter((key) => this.live(key));
    const { size, count, weight, limits, stats } = this.cache;
    expect([size, count, weight, stats.hits, stats.misses]).toEqual([
      held.length,
      held.filter((value) => value.counts).length,
      held.reduce((sum, value) => sum + value.weight, 0),
      this.hits,
      this.misses,
    ]);
    expect(count <= limits.maxEntries && weight <= limits.maxWeight).toBe(true);
    expect([...this.cache.entries()].map(([key]) => key).sort()).toEqual(live);
    const differs = (key: string) =>
      this.cache.peek(key) !== this.live(key)?.value ||
      this.cache.has(key) !== live.includes(key) ||
      this.cache.loading(key) !== this.loads.some((load) => load.key === key && !load.voided);
    expect(KEYS.filter(differs)).toEqual([]);
  }
}

function step<T>(name: string, input: fc.Arbitrary<T>, run: (model: Model, input: T) => unknown, mayEvict = false) {
  return input.map((drawn) => ({
    toString: () => `${name}(${JSON.stringify(drawn)})`,
    async apply(model: Model) {
      await run(model, structuredClone(drawn));
      model.check(mayEvict);
    },
  }));
}

const pair = fc.tuple(key, value);
const set = step('set', pair, (m, [k, v]) => m.write(k, v, () => m.cache.set(k, v)), true);
const get = step('get', key, (m, k) => expect(m.cache.get(k)).toBe(m.read(k)));
const steps = [
  ...[set, set, set, set, get, get, get],
  step('delete', key, (m, k) => {
    expect(m.cache.delete(k)).toBe(Boolean(m.live(k)));
    m.end(k, 'explicit');
  }),
  step(
    'computePut',
    pair,
    (m, [k, v]) => m.write(k, v, () => m.cache.compute(k, () => ({ put: v })) !== 'refused'),
    true,
  ),
  step('removeIfHeavy', key, (m, k) => {
    const heavy = (m.live(k)?.value.weight ?? 0) > 15;
    const outcome = m.cache.compute(k, (current) => ((current?.weight ?? 0) > 15 ? 'remove' : 'leave'));
    expect(outcome).toBe(heavy ? 'removed' : 'unchanged');
    if (heavy) m.end(k, 'explicit');
  }),
  step('deleteWhere', fc.subarray(KEYS, { maxLength: 4 }), (m, keys) => {
    m.cache.deleteWhere((k) => keys.includes(k));
    for (const k of keys) m.end(k, 'explicit');
  }),
  step('deleteUnder', fc.constantFrom('', ...KEYS), (m, prefix) => {
    m.cache.deleteUnder(prefix);
    for (const k of KEYS) if (k.startsWith(prefix)) m.end(k, 'explicit');
  }),
  step('resize', limits, (m, limits) => m.cache.resize(limits), true),
  step('freeze', span, (m, ms) => m.clock.skip(ms)),
  step('wait', span, (m, ms) => {
    m.clock.advance(ms);
    m.check(false);
    const overdue = (stored: Stored) => stored.ended || m.deadline(stored) + WHEEL_TICK_MS <= m.clock.now();
    expect([...m.unreported.values()].filter(overdue)).toEqual([]);
  }),
  step('getOrLoad', key, async (m, k) => {
    const stored = m.read(k);
    const shared = m.loads.some((load) => load.key === k && !load.voided);
    let resolve: ((value: Value | undefined) => void) | undefined;
    const result = m.cache.getOrLoad(
      k,
      () =>
        new Promise((settle) => {
          resolve = settle;
        }),
    );
    expect(Boolean(resolve)).toBe(!stored && !shared);
    if (stored) expect(await result).toEqual({ value: stored, fresh: false });
    const finish = async (value: Value | undefined) => {
      resolve?.(value);
      expect(await result).toEqual({ value, fresh: true });
    };
    if (resolve) m.loads.push({ key: k, voided: false, finish });
  }),
  step(
    'finishLoad',
    fc.tuple(fc.nat(3), maybe(value)),
    (m, [index, v]) => {
      const [load] = m.loads.splice(index % m.loads.length, 1);
      if (!load || load.voided || !v) return load?.finish(v);
      return m.write(load.key, v, () => load.finish(v).then(() => m.cache.has(load.key)));
    },
    true,
  ),
];

describe('the cache, held to a simple model', () => {
  it('agrees with it after every step of any history, and ends empty with no timer', async () => {
    const history = fc.array(fc.oneof(...steps), { maxLength: 120, size: 'max' });
    const property = fc.asyncProperty(settings, history, async (settings, history) => {
      const model = new Model(settings);
      for (const step of history) await step.apply(model);
      model.cache.clear();
      for (const key of KEYS) model.end(key, 'explicit');
      model.check(false);
      expect([model.unreported.size, model.clock.pending]).toEqual([0, 0]);
    });
    await fc.assert(property, { seed: 1, numRuns: Number(process.env.MODEL_RUNS ?? 40) });
  }, 120_000);

  it('equals a Map over thousands of keys while it has room', () => {
    const anyKey = fc.oneof(
      fc.integer(),
      fc.double({ noNaN: true }),
      fc.maxSafeInteger(),
      fc.string({ unit: 'binary' }),
    );
    const keys = fc.sample(anyKey, { seed: 2, numRuns: 3000 });
    for (const shards of [1, 3, 16]) {
      const cache = new Cache<string | number, number>({ maxEntries: keys.length, shards });
      const map = new Map<string | number, number>();
      fc.sample(fc.noBias(fc.nat(keys.length - 1)), { seed: shards, numRuns: 20_000 }).forEach((index, turn) => {
        for (const store of [cache, map]) {
          if (turn % 3) store.set(keys[index] as string | number, turn);
          else store.delete(keys[index] as string | number);
        }
      });
      expect(keys.map((key) => cache.get(key))).toEqual(keys.map((key) => map.get(key)));
      expect(cache.size).toBe(map.size);
    }
  });
});
