export type Key = string | number;
export type RemovalCause = 'size' | 'expired' | 'explicit' | 'replaced';
export type ComputeDecision<V> = { put: V } | 'remove' | 'leave';
export type ComputeOutcome = 'inserted' | 'replaced' | 'removed' | 'unchanged' | 'refused';

export interface Loaded<V, Absent = undefined> {
  value: V | Absent;
  /** The value came from a load, the caller's own or a shared one, and was not already in the cache. */
  fresh: boolean;
}

export interface LoadOptions<V> {
  reloadIf?: (value: V) => boolean;
  keepWhileLoading?: boolean;
}

/** At least one is compulsory. All shards share them. */
export interface CacheLimits {
  maxEntries?: number;
  maxWeight?: number;
}

/** The most that a group of entries may take, and what it can count on. */
export interface Quota extends CacheLimits {
  /** While the group weighs no more than this, nobody else evicts its entries. What it does not use is free. */
  reservedWeight?: number;
}

/** Each hook returns how many more milliseconds the entry may live. `remainingMs` is what earlier hooks left it. */
export interface ExpiryPolicy<K, V> {
  /** `undefined` sets no limit. */
  onCreate?(key: K, value: V): number | undefined;
  /** `undefined` keeps the limit. */
  onRead?(key: K, value: V, remainingMs: number): number | undefined;
  /** `undefined` keeps the limit. Without this hook, `onCreate` decides for the new value. */
  onUpdate?(key: K, value: V, remainingMs: number): number | undefined;
}

export interface CacheClock {
  /** Monotonic milliseconds. */
  now(): number;
  /** Runs a task later, and returns a function that cancels it. */
  after(ms: number, task: () => void): () => void;
}

export interface CacheOptions<K, V> extends CacheLimits {
  /** What an entry costs against `maxWeight`. Default 1. */
  weigh?: (key: K, value: V) => number;
  /** Whether an entry counts against `maxEntries`. Default true. */
  counts?: (key: K, value: V) => boolean;
  /** The text of a key that `deleteUnder` compares with its prefix. Default the key itself. */
  pathOf?: (key: K) => string;
  /** The group that an entry belongs to, if any. */
  groupOf?: (key: K) => string | undefined;
  /** Groups that get the same object share one quota. */
  quotaOf?: (group: string) => Quota | undefined;
  /** How many tables the index is split into. Default 1. */
  shards?: number;
  /** A value that this refuses is not stored, though callers of `getOrLoad` still get it. */
  admit?: (key: K, value: V) => boolean;
  /** Lifetime since the last write. The earliest of `ttlMs`, `ttiMs` and `expiry` ends an entry. */
  ttlMs?: number;
  /** Lifetime since the last read or write. */
  ttiMs?: number;
  expiry?: ExpiryPolicy<K, V>;
  /** Called once for every stored value, when the cache is consistent again. It may use the cache. */
  onRemove?: (key: K, value: V, cause: RemovalCause) => void;
  clock?: CacheClock;
}

export interface CacheStats {
  hits: number;
  misses: number;
  /** Loads started; misses that share a load start one. */
  loads: number;
  /** Values that were offered and not stored. */
  refusals: number;
  removals: Record<RemovalCause, number>;
}

export const systemClock: CacheClock = {
  now: () => performance.now(),
  after(ms, task): () => void {
    const timeout = setTimeout(task, ms).unref();
    return () => clearTimeout(timeout);
  },
};

export function checkAmount(name: string, amount: number): number {
  if (typeof amount === 'number' && amount >= 0) return amount;
  throw new RangeError(`${name} must be a number of 0 or more, not ${String(amount)}`);
}

export function checkLimits({ maxEntries = Infinity, maxWeight = Infinity }: CacheLimits): Required<CacheLimits> {
  checkAmount('maxEntries', maxEntries);
  checkAmount('maxWeight', maxWeight);
  if (maxEntries === Infinity && maxWeight === Infinity) {
    throw new RangeError('A cache needs a bound: give maxEntries, maxWeight or both');
  }
  return { maxEntries, maxWeight };
}
