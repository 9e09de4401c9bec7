import { Column, type Slot } from './columns.ts';
import type { CacheClock, Key } from './options.ts';
import { PurgedPrefixes } from './purged-prefixes.ts';
import type { Table } from './table.ts';

export type Predicate<K, V> = (key: K, value: V | undefined) => boolean;

/** Entries and predicate calls before the event loop gets a turn. Slow ones end a slice sooner, by the clock. */
const SLICE = 4096;
const SLICE_MS = 4;
const WORK_PER_CLOCK_READ = 32;
/** Bounds the memory of the predicates, and the calls that one read may have to make. */
const MAX_PREDICATES = 1024;

/**
 * The pending purges: predicates from `deleteWhere`, and prefixes from `deleteUnder`. Each applies to the entries that
 * are older than itself. A read checks its own entry, so a purge takes effect at once. A background sweep checks all
 * other entries, and then forgets the purges. If too many predicates are pending, the oldest is forgotten early. Every
 * entry that it has not been tried on is then dropped, since a cache may always drop an entry.
 */
export class Purges<K extends Key, V> {
  #predicates: { number: number; predicate: Predicate<K, V> }[] = [];
  readonly #prefixes = new PurgedPrefixes();
  /** Purges are numbered from 1. These are the latest, the latest that was swept, and the latest forgotten early. */
  #total = 0;
  #swept = 0;
  #forgotten = 0;
  /** The latest purge that each entry has passed or is newer than. */
  readonly #outlived = new Column(Float64Array);
  #calls = 0;
  readonly #table: Table<K, V>;
  readonly #pathOf: (key: K) => string;
  readonly #clock: CacheClock;
  readonly #remove: (condemned: Slot[]) => void;
  #pass: { slots: Iterator<Slot, void>; upTo: number } | undefined;
  #cancelSlice: (() => void) | undefined;
  #closed = false;

  constructor(table: Table<K, V>, pathOf: (key: K) => string, clock: CacheClock, remove: (condemned: Slot[]) => void) {
    this.#table = table;
    this.#pathOf = pathOf;
    this.#clock = clock;
    this.#remove = remove;
  }

  add(predicate: Predicate<K, V>): void {
    if (this.#predicates.push({ number: ++this.#total, predicate }) > MAX_PREDICATES)
      this.#forgotten = this.#predicates.shift()?.number as number;
    this.#schedule();
  }

  addPrefix(prefix: string): void {
    this.#prefixes.add(prefix, ++this.#total);
    this.#schedule();
  }

  written(slot: Slot): void {
    if (this.#total > 0) this.#outlived.set(slot, this.#total);
  }

  condemns(slot: Slot): boolean {
    return this.#swept < this.#total && this.#outlived.get(slot) < this.#total && this.#tries(slot);
  }

  sweepSlice(): void {
    this.#cancelSlice?.();
    this.#cancelSlice = undefined;
    if (this.#swept === this.#total) return;
    if (!this.#pass) this.#prefixes.beginSweep();
    this.#pass ??= { slots: this.#table.slots(), upTo: this.#total };
    const { slots, upTo } = this.#pass;
    const condemned: Slot[] = [];
    const deadline = this.#clock.now() + SLICE_MS;
    for (let work = 0, timedAt = 0; work < SLICE; ) {
      const { done, value: slot } = slots.next();
      if (done) {
        this.#predicates = this.#predicates.filter(({ number }) => number > upTo);
        this.#prefixes.endSweep();
        [this.#swept, this.#pass] = [upTo, undefined];
        break;
      }
      this.#calls = 0;
      if (this.condemns(slot)) condemned.push(slot);
      work += Math.max(1, this.#calls);
      if (work < timedAt + WORK_PER_CLOCK_READ) continue;
      if (this.#clock.now() >= deadline) break;
      timedAt = work;
    }
    this.#schedule();
    this.#remove(condemned);
  }

  close(): void {
    this.#closed = true;
    this.#cancelSlice?.();
  }

  /** Tries the purges that an entry has not passed yet. */
  #tries(slot: Slot): boolean {
    const outlived = this.#outlived.get(slot);
    const key = this.#table.keyAt(slot);
    if (outlived < this.#forgotten) return true;
    if (!this.#prefixes.isEmpty && this.#prefixes.latestOver(this.#pathOf(key)) > outlived) return true;
    const passed = this.#predicates.findLastIndex(({ number }) => number <= outlived);
    for (const { number, predicate } of this.#predicates.slice(passed + 1)) {
      this.#calls++;
      if (matches(predicate, key, this.#table.valueAt(slot))) return true;
      this.#outlived.set(slot, number);
    }
    this.#outlived.set(slot, this.#total);
    return false;
  }

  #schedule(): void {
    if (this.#swept === this.#total || this.#closed) return;
    this.#cancelSlice ??= this.#clock.after(0, () => this.sweepSlice());
  }
}

/** A predicate runs after `deleteWhere` has returned, so nobody could catch its error. An error counts as a match. */
export function matches<K, V>(predicate: Predicate<K, V>, key: K, value: V | undefined): boolean {
  try {
    return predicate(key, value);
  } catch {
    return true;
  }
}
