import type { Entry } from './entry.ts';
import type { CacheClock } from './options.ts';

export type Predicate<K, V> = (key: K, value: V | undefined) => boolean;

/** Predicate calls before the event loop gets a turn. */
const SLICE = 4096;

interface Swept<K, V> {
  entries(): Iterator<Entry<K, V>, void>;
  remove(entries: Entry<K, V>[]): void;
}

/**
 * Predicates that condemn entries older than themselves. A read checks its own entry, so a purge is in force at once;
 * a sweep then checks the rest, for all pending predicates in one pass, and retires them.
 */
export class Purges<K, V> {
  /** How many there have ever been. */
  total = 0;
  readonly #pending: Predicate<K, V>[] = [];
  readonly #clock: CacheClock;
  readonly #store: Swept<K, V>;
  #pass: { entries: Iterator<Entry<K, V>, void>; retires: number } | undefined;
  #cancelSlice: (() => void) | undefined;
  #closed = false;

  constructor(clock: CacheClock, store: Swept<K, V>) {
    this.#clock = clock;
    this.#store = store;
  }

  add(predicate: Predicate<K, V>): void {
    this.#pending.push(predicate);
    this.total++;
    this.#schedule();
  }

  condemns(entry: Entry<K, V>): boolean {
    for (; entry.purgesSeen < this.total; entry.purgesSeen++) {
      const predicate = this.#pending.at(entry.purgesSeen - this.total) as Predicate<K, V>;
      if (matches(predicate, entry.key, entry.value)) return true;
    }
    return false;
  }

  sweepSlice(): void {
    this.#cancelSlice?.();
    this.#cancelSlice = undefined;
    this.#pass ??= { entries: this.#store.entries(), retires: this.#pending.length };
    const condemned: Entry<K, V>[] = [];
    for (let budget = SLICE; budget > 0; ) {
      const next = this.#pass.entries.next();
      if (next.done) {
        this.#pending.splice(0, this.#pass.retires);
        this.#pass = undefined;
        break;
      }
      budget -= Math.max(1, this.total - next.value.purgesSeen);
      if (this.condemns(next.value)) condemned.push(next.value);
    }
    this.#schedule();
    this.#store.remove(condemned);
  }

  close(): void {
    this.#closed = true;
    this.#cancelSlice?.();
  }

  #schedule(): void {
    if (this.#pending.length === 0 || this.#closed) return;
    this.#cancelSlice ??= this.#clock.after(0, () => this.sweepSlice());
  }
}

/** A predicate runs long after its caller has gone, so nobody could catch its error. Dropping is the safe answer. */
export function matches<K, V>(predicate: Predicate<K, V>, key: K, value: V | undefined): boolean {
  try {
    return predicate(key, value);
  } catch {
    return true;
  }
}
