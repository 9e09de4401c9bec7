import type { Entry } from './entry.ts';

/** A FIFO linked through its entries, so that any of them can leave in constant time. */
export class Queue<K, V> {
  oldest: Entry<K, V> | undefined;
  weight = 0;
  count = 0;
  #newest: Entry<K, V> | undefined;

  push(entry: Entry<K, V>): void {
    entry.queue = this;
    entry.older = this.#newest;
    if (this.#newest) this.#newest.newer = entry;
    else this.oldest = entry;
    this.#newest = entry;
    this.weight += entry.weight;
    this.count += entry.count;
  }

  remove(entry: Entry<K, V>): void {
    const { older, newer } = entry;
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
    entry.older = entry.newer = undefined;
    // Fractional weights leave rounding errors behind; an empty queue forgets them.
    this.weight = this.oldest ? this.weight - entry.weight : 0;
    this.count -= entry.count;
  }
}
