import { Column, Links, List, type Slot } from './columns.ts';
import { Ghosts } from './ghosts.ts';
import type { CacheLimits } from './options.ts';

const MAX_HITS = 3;
/** The small queue's part of the cache. It starts where the paper fixes it. */
const SMALL_SHARE = { initial: 0.1, min: 0.05, max: 0.5 };
/** How long a ghost earns its key a place in main, in cachefuls of evictions. */
const GHOST_LIFE = 1.2;
/** A key that is back this soon would have hit in a slightly longer queue. */
const NEAR_MISS = 0.05;
/** The part of its own size by which a near miss lengthens its queue. */
const ADAPT_RATE = 0.3;
/** An entry below this part of the mean weight is so cheap to keep that one hit promotes it, not two. */
const LIGHT = 0.5;

/** What an entry, or a whole queue, takes from the two limits. */
interface Cost {
  weight: number;
  count: number;
}

export interface Candidate extends Cost {
  fingerprint: number;
}

/** Where an entry stands with the policy. A new value inherits it from the one that it replaces. */
export interface Standing {
  inMain: boolean;
  hits: number;
}

const ON_TRIAL: Standing = { inMain: false, hits: 0 };
const TRUSTED: Standing = { inMain: true, hits: 0 };

class Queue extends List implements Cost {
  weight = 0;
  count = 0;
}

/**
 * Decides what stays, under a weight limit and an entry limit at once. This is S3-FIFO (Yang et al., SOSP 2023):
 * new entries wait in a small queue, those that are read move on to the main one, and the rest leave a ghost, which
 * lets their key straight into main next time. Here the small queue also adapts, and light entries are favoured.
 */
export class S3Fifo {
  size = 0;
  #limits: Required<CacheLimits>;
  #smallShare = SMALL_SHARE.initial;
  /** The limit that last forced an eviction, and so the measure of the queues. Unset until the cache has filled. */
  #scarce: keyof Cost | undefined;
  readonly #evict: (slot: Slot) => void;

  readonly #links = new Links();
  readonly #small = new Queue(this.#links);
  readonly #main = new Queue(this.#links);
  readonly #smallGhosts = new Ghosts(GHOST_LIFE);
  readonly #mainGhosts = new Ghosts(NEAR_MISS);

  readonly #weights = new Column(Float64Array);
  readonly #counts = new Column(Uint8Array);
  readonly #fingerprints = new Column(Int32Array);
  readonly #inMain = new Column(Uint8Array);
  readonly #hits = new Column(Uint8Array);

  /** `evict` must take the slot out with `remove`. */
  constructor(limits: Required<CacheLimits>, evict: (slot: Slot) => void) {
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
    this.#makeRoom({ weight: 0, count: 0 });
  }

  touch(slot: Slot): void {
    const hits = this.#hits.get(slot);
    if (hits < MAX_HITS) this.#hits.set(slot, hits + 1);
  }

  standingOf(slot: Slot): Standing {
    return { inMain: this.#inMain.get(slot) === 1, hits: this.#hits.get(slot) };
  }

  /** Makes room for a candidate and returns the standing to `add` it with, or declines it. */
  admit(candidate: Candidate, inherited: Standing | undefined): Standing | undefined {
    if (candidate.weight > this.#limits.maxWeight || candidate.count > this.#limits.maxEntries) return undefined;
    const standing = inherited ?? this.#judge(candidate);
    if (!standing) return undefined;
    this.#makeRoom(candidate);
    // Until the cache has filled, main would otherwise stand empty while the small queue overflows.
    return !this.#scarce && !inherited && this.#smallIsFull() ? TRUSTED : standing;
  }

  add(slot: Slot, candidate: Candidate, standing: Standing): void {
    this.#weights.set(slot, candidate.weight);
    this.#counts.set(slot, candidate.count);
    this.#fingerprints.set(slot, candidate.fingerprint);
    this.#enqueue(slot, standing.inMain, standing.hits);
  }

  remove(slot: Slot): void {
    const queue = this.#inMain.get(slot) ? this.#main : this.#small;
    queue.remove(slot);
    // Fractional weights leave rounding errors behind; an empty queue forgets them.
    queue.weight = queue.isEmpty ? 0 : queue.weight - this.#weights.get(slot);
    queue.count -= this.#counts.get(slot);
    this.size--;
  }

  #enqueue(slot: Slot, inMain: boolean, hits: number): void {
    const queue = inMain ? this.#main : this.#small;
    queue.push(slot);
    queue.weight += this.#weights.get(slot);
    queue.count += this.#counts.get(slot);
    this.#inMain.set(slot, inMain ? 1 : 0);
    this.#hits.set(slot, hits);
    this.size++;
  }

  #judge(candidate: Candidate): Standing | undefined {
    const { fingerprint, weight } = candidate;
    const age = this.#smallGhosts.take(fingerprint);
    if (this.#wouldFlush(weight)) {
      if (age <= NEAR_MISS) return TRUSTED;
      this.#smallGhosts.add(fingerprint, 0, this.size);
      return undefined;
    }
    if (age <= NEAR_MISS) this.#adapt(candidate, 1);
    else if (age > GHOST_LIFE && this.#mainGhosts.take(fingerprint) <= NEAR_MISS) this.#adapt(candidate, -1);
    // The heavier an entry, the sooner it must come back to be worth its room.
    return age <= GHOST_LIFE && age * Math.sqrt(this.#bulk(weight)) <= GHOST_LIFE ? TRUSTED : ON_TRIAL;
  }

  /** An unusually heavy entry, which would evict a tenth of the cache, has to be seen twice in quick succession. */
  #wouldFlush(weight: number): boolean {
    const { maxWeight } = this.#limits;
    return (
      weight > maxWeight * SMALL_SHARE.initial && this.weight + weight > maxWeight && weight * this.size > this.weight
    );
  }

  #smallIsFull(): boolean {
    const { maxWeight, maxEntries } = this.#limits;
    return this.#small.weight >= maxWeight * this.#smallShare || this.#small.count >= maxEntries * this.#smallShare;
  }

  #adapt({ weight, count }: Cost, direction: 1 | -1): void {
    const step = direction * ADAPT_RATE * Math.min(this.#shareOf(weight, count), SMALL_SHARE.initial);
    this.#smallShare = Math.min(Math.max(this.#smallShare + step, SMALL_SHARE.min), SMALL_SHARE.max);
  }

  #makeRoom({ weight, count }: Cost): void {
    while (this.weight + weight > this.#limits.maxWeight) this.#step('weight');
    while (this.count + count > this.#limits.maxEntries) this.#step('count');
  }

  /** Evicts one entry, or moves it to the young end of main. */
  #step(scarce: keyof Cost): void {
    this.#scarce = scarce;
    const main = this.#main;
    const fromMain = this.#small.isEmpty || this.#shareOf(main.weight, main.count) > 1 - this.#smallShare;
    const slot = (fromMain ? main : this.#small).oldest;
    const hits = this.#hits.get(slot);
    const weight = this.#weights.get(slot);
    if (hits > 1 || (hits === 1 && (fromMain || this.#bulk(weight) < LIGHT))) {
      this.remove(slot);
      this.#enqueue(slot, true, fromMain ? hits - 1 : 0);
      return;
    }
    const ghosts = fromMain ? this.#mainGhosts : this.#smallGhosts;
    ghosts.add(this.#fingerprints.get(slot), this.#shareOf(weight, this.#counts.get(slot)), this.size);
    this.#evict(slot);
  }

  /** A cost as a part of the scarce limit, from 0 to 1 even if that limit is 0. */
  #shareOf(weight: number, count: number): number {
    const share = this.#scarce === 'count' ? count / this.#limits.maxEntries : weight / this.#limits.maxWeight;
    return Math.min(share, 1) || 0;
  }

  /** A weight as a multiple of the mean. Weight is no concern while it is entries that are scarce. */
  #bulk(weight: number): number {
    return this.#scarce === 'count' || this.weight === 0 ? 1 : (weight * this.size) / this.weight;
  }
}
