import type { Entry } from './entry.ts';
import { fingerprint } from './fingerprint.ts';
import { Ghosts } from './ghosts.ts';
import type { CacheLimits, Key } from './options.ts';
import { Queue } from './queue.ts';

const SMALL_SHARE = 0.1;
const GHOST_LIFE = 0.9;
const MAX_HITS = 3;
const HITS_TO_PROMOTE = 2;

/** Decides what stays: S3-FIFO (Yang et al., SOSP 2023) under a weight limit and an entry limit at once. */
export class S3Fifo<K extends Key, V> {
  size = 0;
  #limits: Required<CacheLimits>;
  readonly #small = new Queue<K, V>();
  readonly #main = new Queue<K, V>();
  readonly #ghosts = new Ghosts();
  readonly #evict: (entry: Entry<K, V>) => void;

  /** `evict` must take the entry out with `remove`. */
  constructor(limits: Required<CacheLimits>, evict: (entry: Entry<K, V>) => void) {
    this.#limits = limits;
    this.#evict = evict;
  }

  get weight(): number {
    return this.#small.weight + this.#main.weight;
  }

  get count(): number {
    return this.#small.count + this.#main.count;
  }

  get limits(): Readonly<Required<CacheLimits>> {
    return this.#limits;
  }

  resize(limits: Required<CacheLimits>): void {
    this.#limits = limits;
    this.#makeRoom(0, 0);
  }

  touch(entry: Entry<K, V>): void {
    if (entry.hits < MAX_HITS) entry.hits++;
  }

  /** Makes room for an entry and queues it, or declines it. It inherits the standing of the one that it replaces. */
  add(entry: Entry<K, V>, replaced: Entry<K, V> | undefined): boolean {
    const { maxWeight, maxEntries } = this.#limits;
    if (entry.weight > maxWeight || entry.count > maxEntries) return false;
    const queue = replaced?.queue ?? this.#queueForNew(entry);
    if (!queue) return false;
    entry.hits = replaced?.hits ?? 0;
    this.#makeRoom(entry.weight, entry.count);
    queue.push(entry);
    this.size++;
    return true;
  }

  remove(entry: Entry<K, V>): void {
    entry.queue?.remove(entry);
    this.size--;
  }

  #queueForNew(entry: Entry<K, V>): Queue<K, V> | undefined {
    const id = fingerprint(entry.key);
    if (this.#ghosts.take(id) <= GHOST_LIFE) return this.#main;
    const { maxWeight } = this.#limits;
    if (entry.weight <= Math.max(1, maxWeight * SMALL_SHARE) || this.weight + entry.weight <= maxWeight) {
      return this.#small;
    }
    this.#ghosts.add(id, SMALL_SHARE);
    return undefined;
  }

  #makeRoom(weight: number, count: number): void {
    const { maxWeight, maxEntries } = this.#limits;
    while (this.weight + weight > maxWeight) this.#step('weight', maxWeight);
    while (this.count + count > maxEntries) this.#step('count', maxEntries);
  }

  /** Evicts or moves one entry, measuring the queues by the limit that is short of room. */
  #step(measure: 'weight' | 'count', limit: number): void {
    const fromMain = this.#main[measure] > limit * (1 - SMALL_SHARE) || !this.#small.oldest;
    const queue = fromMain ? this.#main : this.#small;
    const entry = queue.oldest as Entry<K, V>;
    if (entry.hits >= (fromMain ? 1 : HITS_TO_PROMOTE)) {
      entry.hits = fromMain ? entry.hits - 1 : 0;
      queue.remove(entry);
      this.#main.push(entry);
      return;
    }
    if (!fromMain && limit > 0) {
      this.#ghosts.reserveFor(this.size);
      this.#ghosts.add(fingerprint(entry.key), entry[measure] / limit);
    }
    this.#evict(entry);
  }
}
