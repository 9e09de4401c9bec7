import type { Slot } from './columns.ts';
import { Expiry } from './expiry.ts';
import { fingerprint } from './fingerprint.ts';
import { type Loader, Loads, type LoadTicket } from './loads.ts';
import { checkNames, LIMIT_NAMES, LOAD_NAMES, OPTION_NAMES, REVIEW_NAMES } from './option-names.ts';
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
  type LoadOptions,
  type RemovalCause,
  systemClock,
} from './options.ts';
import { Policy } from './policy.ts';
import { matches, type Predicate, Purges } from './purges.ts';
import { Table } from './table.ts';

const ENTRIES_PER_SLICE = 1024;

/**
 * A bounded in-memory cache on S3-FIFO, with quotas, expiry, shared loads and purges.
 * Loaders and `onRemove` may do anything to it. Other callbacks run mid-operation, and may only `peek` and `has`.
 */
export class Cache<K extends Key, V> {
  readonly #options: CacheOptions<K, V>;
  readonly #table: Table<K, V>;
  readonly #policy: Policy;
  readonly #expiry: Expiry<K, V> | undefined;
  readonly #purges: Purges<K, V>;
  readonly #loads = new Loads<K, V>((key, value) => this.set(key, value));
  readonly #stats: CacheStats = {
    hits: 0,
    misses: 0,
    loads: 0,
    refusals: 0,
    removals: { size: 0, expired: 0, explicit: 0, replaced: 0 },
  };
  /** Removals that `onRemove` has not been called for yet. */
  readonly #unreported: [K, V, RemovalCause][] = [];
  #reporting = false;
  #cancelReview: (() => void) | undefined;

  constructor(options: CacheOptions<K, V>) {
    checkNames(options, OPTION_NAMES);
    const clock = options.clock ?? systemClock;
    this.#options = { ...options };
    this.#table = new Table(options.shards ?? 1);
    const evict = (slot: Slot): void => this.#remove(slot, this.#deathOf(slot) ?? 'size');
    this.#policy = new Policy(checkLimits(options), evict, options.quotaOf);
    this.#purges = new Purges(this.#table, options.pathOf ?? String, clock, (slots) => this.#drop(slots, 'explicit'));
    const expires = (options.ttlMs ?? options.ttiMs ?? options.expiry) !== undefined;
    this.#expiry = expires ? new Expiry(options, clock, (slots) => this.#drop(slots, 'expired')) : undefined;
  }

  /** Entries in memory. Like `count` and `weight`, it includes expired and purged ones until they are freed. */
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

  /** The weight of each group that has entries. */
  get groupWeights(): Map<string, number> {
    return this.#policy.groupWeights;
  }

  /** How many entries have left because their group had reached its limit. */
  get quotaEvictions(): number {
    return this.#policy.quotaEvictions;
  }

  /** A snapshot of the counters. */
  get stats(): CacheStats {
    return { ...this.#stats, removals: { ...this.#stats.removals } };
  }

  get(key: K): V | undefined {
    const slot = this.#findOrBury(key);
    if (slot !== undefined) return this.#hit(slot, key);
    this.#stats.misses++;
    return undefined;
  }

  /** Reads without affecting eviction, idle time or statistics. */
  peek(key: K): V | undefined {
    const slot = this.#find(key);
    return slot === undefined ? undefined : this.#table.valueAt(slot);
  }

  has(key: K): boolean {
    return this.#find(key) !== undefined;
  }

  /** How much the entry has been read: 0 or 1 if only once, and up to 5. */
  rankOf(key: K): number | undefined {
    const slot = this.#find(key);
    return slot === undefined ? undefined : this.#policy.standingOf(slot).rank;
  }

  /** Returns whether the value was stored. Either way the old value is gone, and a load in flight is voided. */
  set(key: K, value: V): boolean {
    return this.#store(key, value, undefined);
  }

  /** `set` for an entry that had this `rankOf` in another cache. It keeps that, and evicts only lower ranks. */
  adopt(key: K, value: V, rank: number): boolean {
    return this.#store(key, value, Math.floor(checkAmount('A rank', rank)));
  }

  #store(key: K, value: V, rank: number | undefined): boolean {
    const { admit, counts, groupOf } = this.#options;
    const old = this.#table.find(key);
    const death = old === undefined ? undefined : this.#deathOf(old);
    const replaced = death ? undefined : old;
    // Every hook is asked first, so that one that throws changes nothing.
    const wanted = !admit || admit(key, value);
    const lifetimeMs = wanted ? (this.#expiry?.lifetimeOf(key, value, replaced) ?? Infinity) : 0;
    const candidate = {
      weight: wanted ? this.#weigh(key, value) : 1,
      count: !counts || counts(key, value) ? 1 : 0,
      fingerprint: fingerprint(key),
      group: groupOf?.(key),
    };

    this.#loads.void(key);
    const inherited = replaced === undefined ? undefined : this.#policy.standingOf(replaced);
    if (old !== undefined) this.#retire(old, death ?? 'replaced');
    const placement = lifetimeMs > 0 ? this.#policy.admit(candidate, inherited, rank) : undefined;
    if (placement) {
      const slot = old === undefined ? this.#table.insert(key, value) : this.#table.replace(old, value);
      this.#policy.add(slot, candidate, placement);
      this.#expiry?.written(slot, lifetimeMs);
      this.#purges.written(slot);
    } else {
      if (old !== undefined) this.#table.remove(old);
      this.#stats.refusals++;
    }
    this.#report();
    return placement !== undefined;
  }

  /**
   * Returns the stored value. If there is none, it joins the load in flight, or else calls `load` at once.
   * An error or `undefined` goes to every caller who waits, and is not stored. Nor is the result of a voided load.
   * `reloadIf` rejects a stored value, or the result of another caller's load. A rejected stored value is removed,
   * unless `keepWhileLoading` keeps it for other readers until the load replaces it.
   * The value is typed as present if `load` always gives one, which assumes that the key's other loaders do too.
   */
  getOrLoad(key: K, load: (ticket: LoadTicket) => Promise<V>, options?: LoadOptions<V>): Promise<Loaded<V, never>>;
  getOrLoad(key: K, load: Loader<V>, options?: LoadOptions<V>): Promise<Loaded<V>>;
  async getOrLoad(key: K, load: Loader<V>, options?: LoadOptions<V>): Promise<Loaded<V>> {
    if (options) checkNames(options, LOAD_NAMES);
    for (let retrying = false; ; retrying = true) {
      const slot = this.#findOrBury(key);
      if (slot !== undefined && !options?.reloadIf?.(this.#table.valueAt(slot))) {
        return { value: retrying ? this.#table.valueAt(slot) : this.#hit(slot, key), fresh: false };
      }
      if (!retrying) this.#stats.misses++;
      if (slot !== undefined && !options?.keepWhileLoading) this.delete(key);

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

  /** Reads and changes an entry in one step. `put` acts as `set`, and `remove` as `delete`. `leave` does not count as a read. */
  compute(key: K, decide: (current: V | undefined) => ComputeDecision<V>): ComputeOutcome {
    const slot = this.#find(key);
    const decision = decide(slot === undefined ? undefined : this.#table.valueAt(slot));
    if (decision === 'leave') return 'unchanged';
    if (decision === 'remove') return this.delete(key) ? 'removed' : 'unchanged';
    if (!this.set(key, decision.put)) return 'refused';
    return slot === undefined ? 'inserted' : 'replaced';
  }

  /** Returns whether there was a live entry. A load in flight is voided too. */
  delete(key: K): boolean {
    this.#loads.void(key);
    const slot = this.#table.find(key);
    if (slot === undefined) return false;
    const death = this.#deathOf(slot);
    this.#drop([slot], death ?? 'explicit');
    return !death;
  }

  /**
   * Deletes the matching entries that exist now. No read sees them again, and their memory is freed in the background.
   * Loads in flight are voided where `predicate(key, undefined)` holds.
   */
  deleteWhere(predicate: Predicate<K, V>): void {
    this.#loads.voidWhere((key) => matches(predicate, key, undefined));
    if (this.size > 0) this.#purges.add(predicate);
  }

  /** `deleteWhere` for the keys whose `pathOf` starts with `prefix`. Many of these cost no more than one. */
  deleteUnder(prefix: string): void {
    const { pathOf = String } = this.#options;
    this.#loads.voidWhere((key) => pathOf(key).startsWith(prefix));
    if (this.size > 0) this.#purges.addPrefix(prefix);
  }

  /** `deleteWhere` for everything. The first few thousand entries are freed before it returns. */
  clear(): void {
    this.deleteWhere(() => true);
    this.#purges.sweepSlice();
  }

  /** Changes the limits that are given, and evicts down to them. */
  resize(limits: CacheLimits): void {
    checkNames(limits, LIMIT_NAMES);
    const { maxEntries = this.#policy.limits.maxEntries, maxWeight = this.#policy.limits.maxWeight } = limits;
    this.#policy.resize(checkLimits({ maxEntries, maxWeight }));
    this.#report();
  }

  /**
   * Asks `groupOf`, `quotaOf` and `weigh` again, for new entries at once and for the others in the background. A new
   * `ttiMs` counts from about now for the entries that are there. It needs a cache that has some kind of expiry.
   */
  review(changes: Pick<CacheOptions<K, V>, 'ttiMs'> = {}): void {
    checkNames(changes, REVIEW_NAMES);
    if (changes.ttiMs !== undefined) {
      if (!this.#expiry) throw new TypeError('ttiMs can change only in a cache that has ttlMs, ttiMs or expiry');
      this.#expiry.changeIdleLimit(changes.ttiMs);
    }
    this.#policy.forgetQuotas();
    this.#reviewSlice(this.#table.slots());
  }

  /** The live entries, without touching them. The cache may change while this is paused. */
  *entries(): IterableIterator<[K, V]> {
    for (const slot of this.#table.slots()) {
      if (!this.#deathOf(slot)) yield [this.#table.keyAt(slot), this.#table.valueAt(slot)];
    }
  }

  /** `entries` in short lists, to pause between. Each takes a bounded time, even where most entries are dead. */
  *slices(): IterableIterator<[K, V][]> {
    let slice: [K, V][] = [];
    let visited = 0;
    for (const slot of this.#table.slots()) {
      if (!this.#deathOf(slot)) slice.push([this.#table.keyAt(slot), this.#table.valueAt(slot)]);
      if (++visited % ENTRIES_PER_SLICE > 0) continue;
      yield slice;
      slice = [];
    }
    yield slice;
  }

  /** Stops the timers for good. Reads still never see an expired or purged entry. */
  close(): void {
    this.#expiry?.close();
    this.#purges.close();
    this.#cancelReview?.();
  }

  #weigh(key: K, value: V): number {
    const { weigh } = this.#options;
    return weigh ? checkAmount('A weight', weigh(key, value)) : 1;
  }

  #reviewSlice(slots: Iterator<Slot, void>): void {
    const { groupOf, clock = systemClock } = this.#options;
    this.#cancelReview?.();
    for (let visited = 1, next = slots.next(); !next.done; visited++, next = slots.next()) {
      const key = this.#table.keyAt(next.value);
      this.#expiry?.review(next.value);
      this.#policy.reassign(next.value, groupOf?.(key), this.#weigh(key, this.#table.valueAt(next.value)));
      if (visited < ENTRIES_PER_SLICE) continue;
      this.#cancelReview = clock.after(0, () => this.#reviewSlice(slots));
      break;
    }
    this.#report();
  }

  #find(key: K): Slot | undefined {
    const slot = this.#table.find(key);
    return slot === undefined || this.#deathOf(slot) ? undefined : slot;
  }

  /** Like `#find`, but removes an expired or purged entry. `onRemove` may then write the key, so this looks again. */
  #findOrBury(key: K): Slot | undefined {
    const slot = this.#table.find(key);
    const death = slot === undefined ? undefined : this.#deathOf(slot);
    if (slot === undefined || !death) return slot;
    this.#drop([slot], death);
    return this.#find(key);
  }

  #hit(slot: Slot, key: K): V {
    const value = this.#table.valueAt(slot);
    this.#stats.hits++;
    this.#policy.touch(slot);
    this.#expiry?.read(slot, key, value);
    return value;
  }

  #deathOf(slot: Slot): RemovalCause | undefined {
    if (this.#expiry?.isDue(slot)) return 'expired';
    return this.#purges.condemns(slot) ? 'explicit' : undefined;
  }

  #drop(slots: Slot[], cause: RemovalCause): void {
    for (const slot of slots) this.#remove(slot, cause);
    this.#report();
  }

  #remove(slot: Slot, cause: RemovalCause): void {
    this.#retire(slot, cause);
    this.#table.remove(slot);
  }

  /** Removes a value from everything but the table, so that a new value for the key can reuse the slot. */
  #retire(slot: Slot, cause: RemovalCause): void {
    this.#policy.remove(slot);
    this.#expiry?.cancel(slot);
    this.#stats.removals[cause]++;
    if (this.#options.onRemove) this.#unreported.push([this.#table.keyAt(slot), this.#table.valueAt(slot), cause]);
  }

  /** Calls `onRemove` for each removal, in order and never nested. If it throws, the first error is thrown at the end. */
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
