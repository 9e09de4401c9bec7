import type { Entry } from './entry.ts';
import { Expiry } from './expiry.ts';
import { type Loader, Loads } from './loads.ts';
import {
  type CacheLimits,
  type CacheOptions,
  type CacheStats,
  type ComputeDecision,
  type ComputeOutcome,
  checkAmount,
  checkLimits,
  type Key,
  type Loaded,
  type RemovalCause,
  systemClock,
} from './options.ts';
import { matches, type Predicate, Purges } from './purges.ts';
import { S3Fifo } from './s3-fifo.ts';
import { Shards } from './shards.ts';

/** A bounded in-memory cache on S3-FIFO, with expiry, shared loads and purges. */
export class Cache<K extends Key, V> {
  readonly #options: CacheOptions<K, V>;
  readonly #shards: Shards<K, V>;
  readonly #policy: S3Fifo<K, V>;
  readonly #expiry: Expiry<K, V>;
  readonly #purges: Purges<K, V>;
  readonly #loads = new Loads<K, V>((key, value) => this.set(key, value));
  readonly #stats: CacheStats = {
    hits: 0,
    misses: 0,
    loads: 0,
    refusals: 0,
    removals: { size: 0, expired: 0, explicit: 0, replaced: 0 },
  };
  /** Removals that the listener has yet to hear of. */
  readonly #unreported: [K, V, RemovalCause][] = [];
  #reporting = false;

  constructor(options: CacheOptions<K, V>) {
    const clock = options.clock ?? systemClock;
    this.#options = { ...options };
    this.#shards = new Shards(options.shards ?? 1);
    this.#policy = new S3Fifo(checkLimits(options), (entry) => this.#remove(entry, this.#deathOf(entry) ?? 'size'));
    this.#expiry = new Expiry(options, clock, (due) => {
      for (const timer of due) this.#remove(timer.entry, 'expired');
      this.#report();
    });
    this.#purges = new Purges(clock, {
      entries: () => this.#shards.entries(),
      remove: (condemned) => {
        for (const entry of condemned) this.#remove(entry, 'explicit');
        this.#report();
      },
    });
  }

  /** Entries in memory. Like `count` and `weight`, it includes dead ones until they are swept. */
  get size(): number {
    return this.#policy.size;
  }

  /** Entries that count against `maxEntries`. */
  get count(): number {
    return this.#policy.count;
  }

  get weight(): number {
    return this.#policy.weight;
  }

  /** The limits in force; Infinity where there is none. */
  get limits(): Required<CacheLimits> {
    return { ...this.#policy.limits };
  }

  /** A snapshot of the counters. */
  get stats(): CacheStats {
    return { ...this.#stats, removals: { ...this.#stats.removals } };
  }

  get(key: K): V | undefined {
    const entry = this.#find(key);
    if (entry) return this.#hit(entry);
    this.#stats.misses++;
    return undefined;
  }

  /** Reads without touching hotness, idle time or statistics. */
  peek(key: K): V | undefined {
    return this.#find(key)?.value;
  }

  has(key: K): boolean {
    return this.#find(key) !== undefined;
  }

  /** Returns whether the value was stored. Either way the old value is gone, and a load in flight is void. */
  set(key: K, value: V): boolean {
    const { admit, weigh, counts } = this.#options;
    const table = this.#shards.of(key);
    const found = table.get(key);
    const death = found && this.#deathOf(found);
    const replaced = death ? undefined : found;
    // Every hook is asked first, so that one that throws changes nothing.
    const admitted = admit?.(key, value) ?? true;
    const lifetimeMs = admitted ? this.#expiry.lifetimeOf(key, value, replaced) : 0;
    const entry: Entry<K, V> = {
      key,
      value,
      weight: weigh && admitted ? checkAmount('A weight', weigh(key, value)) : 1,
      count: !counts || counts(key, value) ? 1 : 0,
      hits: 0,
      queue: undefined,
      older: undefined,
      newer: undefined,
      timer: undefined,
      purgesSeen: this.#purges.total,
    };

    this.#loads.void(key);
    if (found) this.#retire(found, death ?? 'replaced');
    const stored = lifetimeMs > 0 && this.#policy.add(entry, replaced);
    if (stored) {
      table.set(key, entry);
      this.#expiry.written(entry, lifetimeMs);
    } else {
      table.delete(key);
      this.#stats.refusals++;
    }
    this.#report();
    return stored;
  }

  /**
   * Returns the stored value, or joins the load in flight, or calls `load` before it returns.
   * Errors and `undefined` reach everyone who waits and are not stored; nor is the result of a voided load.
   * `reloadIf` turns down a stored value, which is then removed, or the result of somebody else's load.
   */
  async getOrLoad(key: K, load: Loader<V>, options?: { reloadIf?: (value: V) => boolean }): Promise<Loaded<V>> {
    for (let retrying = false; ; retrying = true) {
      const entry = this.#find(key);
      if (entry && !options?.reloadIf?.(entry.value)) {
        return { value: retrying ? entry.value : this.#hit(entry), fresh: false };
      }
      if (!retrying) this.#stats.misses++;
      if (entry) this.delete(key);

      const shared = this.#loads.resultOf(key);
      if (!shared) {
        this.#stats.loads++;
        return { value: await this.#loads.start(key, load), fresh: true };
      }
      const value = await shared;
      if (value === undefined || !options?.reloadIf?.(value)) return { value, fresh: true };
    }
  }

  /** Whether a load that has not been voided is in flight. */
  loading(key: K): boolean {
    return this.#loads.resultOf(key) !== undefined;
  }

  /** Looks and acts in one step. `put` acts as `set` and `remove` as `delete`; `leave` is not a read. */
  compute(key: K, decide: (current: V | undefined) => ComputeDecision<V>): ComputeOutcome {
    let current = this.#find(key);
    // The listener has heard of any dead entry by now, and may have written the key.
    current ??= this.#find(key);
    const decision = decide(current?.value);
    if (decision === 'leave') return 'unchanged';
    if (decision === 'remove') return this.delete(key) ? 'removed' : 'unchanged';
    if (!this.set(key, decision.put)) return 'refused';
    return current ? 'replaced' : 'inserted';
  }

  /** Returns whether there was a live entry. A load in flight is voided too. */
  delete(key: K): boolean {
    this.#loads.void(key);
    const entry = this.#shards.of(key).get(key);
    if (!entry) return false;
    const death = this.#deathOf(entry);
    this.#remove(entry, death ?? 'explicit');
    this.#report();
    return !death;
  }

  /**
   * Condemns the matching entries that exist now. No read sees them again, and their memory is freed in slices.
   * Loads in flight are voided where `predicate(key, undefined)` holds.
   */
  deleteWhere(predicate: Predicate<K, V>): void {
    this.#loads.voidWhere((key) => matches(predicate, key, undefined));
    if (this.size > 0) this.#purges.add(predicate);
  }

  /** `deleteWhere` for everything, with the first slice swept before it returns. */
  clear(): void {
    this.deleteWhere(() => true);
    this.#purges.sweepSlice();
  }

  /** Changes the limits that are given, and evicts down to them. */
  resize(limits: CacheLimits): void {
    const { maxEntries = this.#policy.limits.maxEntries, maxWeight = this.#policy.limits.maxWeight } = limits;
    this.#policy.resize(checkLimits({ maxEntries, maxWeight }));
    this.#report();
  }

  /** The live entries, without touching them. The cache may change while this is paused. */
  *entries(): IterableIterator<[K, V]> {
    for (const entry of this.#shards.entries()) if (!this.#deathOf(entry)) yield [entry.key, entry.value];
  }

  /** Stops the timers for good. Reads still never see a dead entry. */
  close(): void {
    this.#expiry.close();
    this.#purges.close();
  }

  #find(key: K): Entry<K, V> | undefined {
    const entry = this.#shards.of(key).get(key);
    const death = entry && this.#deathOf(entry);
    if (!death) return entry;
    this.#remove(entry, death);
    this.#report();
    return undefined;
  }

  #hit(entry: Entry<K, V>): V {
    this.#stats.hits++;
    this.#policy.touch(entry);
    if (entry.timer) this.#expiry.read(entry.timer);
    return entry.value;
  }

  #deathOf(entry: Entry<K, V>): RemovalCause | undefined {
    if (entry.timer && this.#expiry.isDue(entry.timer)) return 'expired';
    return this.#purges.condemns(entry) ? 'explicit' : undefined;
  }

  #remove(entry: Entry<K, V>, cause: RemovalCause): void {
    this.#shards.of(entry.key).delete(entry.key);
    this.#retire(entry, cause);
  }

  /** Takes an entry out of everything but the index, where a successor can take its slot. */
  #retire(entry: Entry<K, V>, cause: RemovalCause): void {
    this.#policy.remove(entry);
    if (entry.timer) this.#expiry.cancel(entry.timer);
    this.#stats.removals[cause]++;
    if (this.#options.onRemove) this.#unreported.push([entry.key, entry.value, cause]);
  }

  /** Tells the listener, in order and without nesting. If it throws it still hears the rest; the first error follows. */
  #report(): void {
    if (this.#unreported.length === 0 || this.#reporting) return;
    this.#reporting = true;
    const errors: unknown[] = [];
    for (const [key, value, cause] of this.#unreported) {
      try {
        this.#options.onRemove?.(key, value, cause);
      } catch (error) {
        errors.push(error);
      }
    }
    this.#unreported.length = 0;
    this.#reporting = false;
    if (errors.length > 0) throw errors[0];
  }
}
