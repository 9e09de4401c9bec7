import type { Entry } from './entry.ts';
import { fingerprint } from './fingerprint.ts';
import type { Key } from './options.ts';

const MAX_SHARDS = 65_536;

/**
 * The index. One thread has no locks to spread, so shards split only the table: a Map stops the process while it
 * grows, and holds at most 2^24 keys. The queues stay whole, and the hit ratio is the same with any number of shards.
 */
export class Shards<K extends Key, V> {
  readonly #tables: Map<K, Entry<K, V>>[];

  constructor(count: number) {
    if (!Number.isInteger(count) || count < 1 || count > MAX_SHARDS) {
      throw new RangeError(`shards must be a whole number from 1 to ${MAX_SHARDS}, not ${count}`);
    }
    this.#tables = Array.from({ length: count }, () => new Map());
  }

  of(key: K): Map<K, Entry<K, V>> {
    const tables = this.#tables;
    return tables[tables.length === 1 ? 0 : (fingerprint(key) >>> 1) % tables.length] as Map<K, Entry<K, V>>;
  }

  /** Visits every key that stays from start to end, and ends however fast new keys arrive. */
  *entries(): Generator<Entry<K, V>, void> {
    for (const table of this.#tables) {
      let left = table.size;
      for (const entry of table.values()) {
        if (left-- === 0) break;
        yield entry;
      }
    }
  }
}
