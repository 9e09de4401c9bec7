import { Column, Links, List, type Slot } from './columns.ts';
import { Ghosts, NEVER } from './ghosts.ts';
import type { CacheLimits } from './options.ts';

/** An entry's rank is the queue that it is in. Rank SMALL is the small queue, and the others make up main. */
const SMALL = 0;
/** The rank of entries that have been read only once. They stay only while no other entry needs the room. */
const SPARE = 1;
/** The lowest rank of an entry that has been read again. Each further hit raises it by one. */
export const REUSED = 2;
export const TOP = 5;

/** The small queue's share of the cache. A loop over too much data gets no hits there, so it starts at the minimum. */
const SMALL_SHARE = { min: 0.05, max: 0.5 };
/** A key is a near miss if it would have hit in a small queue that was longer by this part of the cache. */
const NEAR_MISS = 0.1;
/** A near miss lengthens the small queue, and a key kept out of main shortens it, by these shares of the entry's size. */
const ADAPT_RATE = { longer: 0.6, shorter: 0.02 };
/** A returning key displaces only an entry idle this many times as long: in shuffled passes, one can idle for two passes. */
const MARGIN = 3;
/** Hits closer together than this many reads for each stored entry count as one. */
const BURST = 0.25;
/** How much of the cache a run of unknown keys must add up to before it displaces spare entries, and reused ones. */
const SCAN = { displacesSpare: 0.1, displacesReused: 0.5 };
/** The most that one key adds to such a run, so that a few heavy entries are not taken for a scan. */
const SCAN_STEP = 1 / 32;
/** A hit cancels this many times its own size of the run, so reused entries stay while the cache is earning hits. */
const HIT_OFFSET = 16;
/** The part of the cache in which reused entries are safe from any scan. */
const PROTECTED = 0.5;
/** An entry above this part of the cache may be declined. */
const HEAVY = 0.1;

/** What an entry, or a whole queue, takes from the two limits. */
export interface Cost {
  weight: number;
  count: number;
}

export interface Candidate extends Cost {
  fingerprint: number;
}

/** Where an entry stands with the policy. A new value inherits it from the one that it replaces. */
export interface Standing {
  rank: number;
}

const ON_TRIAL: Standing = { rank: SMALL };
const TRUSTED: Standing = { rank: REUSED };

/** What is known of each entry. Policies can share this if no entry is in two of them. */
export class Marks {
  readonly links = new Links();
  readonly weights = new Column(Float64Array);
  readonly counts = new Column(Uint8Array);
  readonly fingerprints = new Column(Int32Array);
  readonly ranks = new Column(Uint8Array);
  readonly readAt = new Column(Float64Array);
}

/** The entries of one rank, in the order of their last reads. */
class Queue extends List implements Cost {
  weight = 0;
  count = 0;
}

/**
 * Decides what stays, under a weight limit and an entry limit at once. The outline is S3-FIFO's (Yang et al., SOSP
 * 2023): new entries wait in a small queue, those that are read move on to main, and the rest leave a ghost. As in
 * LIRS, a key that comes back enters main only if it came back sooner than the entry that it would displace, so
 * repeated passes over too much data leave main alone. CONTRIBUTING.md explains each rule.
 */
export class S3Fifo {
  size = 0;
  weight = 0;
  count = 0;
  /** Lower ones take effect at the next `makeRoom` or `admit`. */
  limits: Readonly<Required<CacheLimits>>;
  #smallShare = SMALL_SHARE.min;
  /** The limit that last forced an eviction. Queue sizes are measured against it. Unset until the cache has filled. */
  #scarce: keyof Cost | undefined;
  /** Time is the number of hits and writes so far. */
  #now = 0;
  /** When main's older entries were last in use: no idle one from before this time has been read since. */
  #quietSince = 0;
  /** The length of the current scan, as a share of the cache: the unknown keys since an older entry was last read. */
  #scanned = 0;
  readonly #evict: (slot: Slot) => void;

  readonly #queues: Queue[];
  readonly #small: Queue;
  readonly #spare: Queue;
  readonly #ghosts = new Ghosts();

  readonly #weights: Column;
  readonly #counts: Column;
  readonly #fingerprints: Column;
  readonly #ranks: Column;
  readonly #readAt: Column;

  /** `evict` must take the slot out with `remove`. */
  constructor(limits: Required<CacheLimits>, evict: (slot: Slot) => void, marks: Marks) {
    this.limits = limits;
    this.#evict = evict;
    this.#queues = Array.from({ length: TOP + 1 }, () => new Queue(marks.links));
    this.#small = this.#queue(SMALL);
    this.#spare = this.#queue(SPARE);
    this.#weights = marks.weights;
    this.#counts = marks.counts;
    this.#fingerprints = marks.fingerprints;
    this.#ranks = marks.ranks;
    this.#readAt = marks.readAt;
  }

  fits({ weight, count }: Cost): boolean {
    return this.weight + weight <= this.limits.maxWeight && this.count + count <= this.limits.maxEntries;
  }

  /** Evicts until the cost fits, or nothing is left. */
  makeRoom(cost: Cost, inSmall = false): void {
    while (this.size > 0 && !this.fits(cost)) {
      this.#scarce = this.weight + cost.weight > this.limits.maxWeight ? 'weight' : 'count';
      this.#step(inSmall ? this.#shareOf(cost.weight, cost.count) : 0);
    }
  }

  evictOne(): void {
    for (const before = this.size; this.size === before && before > 0; ) this.#step(0);
  }

  candidateAt(slot: Slot): Candidate {
    return {
      weight: this.#weights.get(slot),
      count: this.#counts.get(slot),
      fingerprint: this.#fingerprints.get(slot),
    };
  }

  touch(slot: Slot): void {
    const now = ++this.#now;
    const rank = this.#ranks.get(slot);
    const readAt = this.#readAt.get(slot);
    // A few entries that are read all the time say nothing about the rest, so only a hit on an idle one counts.
    if (rank !== SMALL && readAt < this.#quietSince && now - readAt > this.size * BURST * 2) {
      this.#quietSince = now;
      this.#scanned = 0;
    } else if (this.#scanned > SCAN.displacesSpare) {
      const earned = HIT_OFFSET * this.#shareOf(this.#weights.get(slot), this.#counts.get(slot));
      this.#scanned = Math.max(this.#scanned - earned, SCAN.displacesSpare);
    }
    // The hottest entries nearly always return here, which keeps their hits cheap.
    if (rank >= REUSED && now - readAt < this.size * BURST) return;
    this.#readAt.set(slot, now);
    this.#move(slot, Math.min(Math.max(rank + 1, REUSED), TOP));
  }

  standingOf(slot: Slot): Standing {
    return { rank: this.#ranks.get(slot) };
  }

  /** Makes room for a candidate and returns the standing to `add` it with, or declines it. */
  admit(candidate: Candidate, inherited: Standing | undefined): Standing | undefined {
    if (candidate.weight > this.limits.maxWeight || candidate.count > this.limits.maxEntries) return undefined;
    this.#now++;
    // Once every entry from before `#quietSince` has gone, that time says nothing about the others, so it starts again.
    if (this.#idle(this.#longestIdle(false)) <= this.#now - this.#quietSince) this.#quietSince = this.#now;
    const standing = inherited ?? this.#judge(candidate);
    if (standing) this.makeRoom(candidate, standing.rank === SMALL);
    return standing;
  }

  /** `admit` for an entry that earned its rank in another cache. It displaces only entries of a lower rank. */
  admitAt({ weight, count }: Cost, earned: number): Standing | undefined {
    const rank = Math.min(Math.max(earned, SPARE), TOP);
    const lower = rank < REUSED ? [] : [this.#spare, this.#small, ...this.#queues.slice(REUSED, rank)];
    const fitsWithout = (queues: Queue[]): boolean =>
      queues.reduce((sum, queue) => sum - queue.weight, this.weight + weight) <= this.limits.maxWeight &&
      queues.reduce((sum, queue) => sum - queue.count, this.count + count) <= this.limits.maxEntries;
    if (!fitsWithout(lower)) return undefined;
    for (const queue of lower) while (!queue.isEmpty && !fitsWithout([])) this.#evict(queue.oldest);
    this.#now++;
    return { rank };
  }

  add(slot: Slot, candidate: Candidate, standing: Standing): void {
    this.#weights.set(slot, candidate.weight);
    this.#counts.set(slot, candidate.count);
    this.#fingerprints.set(slot, candidate.fingerprint);
    this.#readAt.set(slot, this.#now);
    this.#enqueue(slot, standing.rank);
    // While main has room, it takes what the small queue does not need.
    while (this.#smallHasSurplus()) this.#move(this.#small.oldest, SPARE);
  }

  remove(slot: Slot): void {
    const queue = this.#queue(this.#ranks.get(slot));
    const weight = this.#weights.get(slot);
    const count = this.#counts.get(slot);
    queue.remove(slot);
    this.size--;
    // Fractional weights leave rounding errors behind; they are reset when a queue or the cache is empty.
    queue.weight = queue.isEmpty ? 0 : queue.weight - weight;
    this.weight = this.size === 0 ? 0 : this.weight - weight;
    queue.count -= count;
    this.count -= count;
  }

  #enqueue(slot: Slot, rank: number): void {
    const queue = this.#queue(rank);
    const weight = this.#weights.get(slot);
    const count = this.#counts.get(slot);
    queue.push(slot);
    this.#ranks.set(slot, rank);
    this.size++;
    queue.weight += weight;
    this.weight += weight;
    queue.count += count;
    this.count += count;
  }

  #move(slot: Slot, rank: number): void {
    this.remove(slot);
    this.#enqueue(slot, rank);
  }

  #judge({ fingerprint, weight, count }: Candidate): Standing | undefined {
    const readAt = this.#ghosts.take(fingerprint);
    const away = this.#now - readAt;
    if (this.#wouldFlush(weight)) {
      if (away <= this.#idle(this.#small)) return ON_TRIAL;
      this.#ghosts.add(fingerprint, this.#now, this.size);
      return undefined;
    }
    const share = this.#shareOf(weight, count);
    if (readAt === NEVER) {
      this.#scanned += Math.min(share, SCAN_STEP);
      return ON_TRIAL;
    }
    this.#scanned = 0;
    // A key that has been read twice while main's old entries were not read at all is part of a new working set.
    const movedOn = readAt > this.#quietSince;
    // The heavier an entry, the sooner it must come back to be worth its room.
    if (!movedOn && away * MARGIN * Math.sqrt(this.#bulk(weight)) >= this.#idle(this.#victims())) {
      this.#adapt(share, -ADAPT_RATE.shorter);
      return ON_TRIAL;
    }
    if (away < this.#idle(this.#small) * (1 + NEAR_MISS / this.#smallShare)) this.#adapt(share, ADAPT_RATE.longer);
    return TRUSTED;
  }

  /** An unusually heavy entry, which would evict a tenth of the cache, has to be seen twice in quick succession. */
  #wouldFlush(weight: number): boolean {
    const { maxWeight } = this.limits;
    return weight > maxWeight * HEAVY && this.weight + weight > maxWeight && weight * this.size > this.weight;
  }

  #adapt(share: number, rate: number): void {
    const wanted = this.#smallShare + rate * Math.min(share, HEAVY);
    this.#smallShare = Math.min(Math.max(wanted, SMALL_SHARE.min), SMALL_SHARE.max);
  }

  /** Whether the small queue would be full without its oldest entry. */
  #smallHasSurplus(): boolean {
    const { isEmpty, oldest, weight, count } = this.#small;
    if (isEmpty) return false;
    return this.#shareOf(weight - this.#weights.get(oldest), count - this.#counts.get(oldest)) >= this.#smallShare;
  }

  /** Evicts one entry, or moves one from the small queue to main. `arriving` is about to join the small queue. */
  #step(arriving: number): void {
    const small = this.#small;
    const yielding = this.#yieldsToScan();
    const smallIsFull = !small.isEmpty && this.#shareOf(small.weight, small.count) + arriving > this.#smallShare;
    if (smallIsFull && yielding) {
      this.#move(small.oldest, SPARE);
      return;
    }
    const slot = (smallIsFull ? small : (yielding ?? this.#victims())).oldest;
    this.#ghosts.add(this.#fingerprints.get(slot), this.#readAt.get(slot), this.size);
    this.#evict(slot);
  }

  /** A scan may be the first of several passes, so it gets the room of idle entries. Returns the queue to take it from. */
  #yieldsToScan(): Queue | undefined {
    if (this.#scanned <= SCAN.displacesSpare) return undefined;
    const small = this.#small;
    const spare = this.#spare;
    const reused = this.#shareOf(this.weight - small.weight - spare.weight, this.count - small.count - spare.count);
    if (this.#scanned > SCAN.displacesReused && reused > PROTECTED) return this.#longestIdle(false);
    return spare.isEmpty ? undefined : spare;
  }

  /** The queue whose oldest entry is the next to leave main. A high rank does not protect an entry that is no longer read. */
  #victims(): Queue {
    const queue = this.#longestIdle(true);
    return this.#idle(queue) < this.#now - this.#quietSince ? this.#longestIdle(false) : queue;
  }

  /** The queue of main that has the idlest entry, or else the small one. `byRank` halves idle time for each rank. */
  #longestIdle(byRank: boolean): Queue {
    let idlest = this.#small;
    let longest = -1;
    for (let rank = SPARE; rank <= TOP; rank++) {
      const queue = this.#queue(rank);
      if (queue.isEmpty) continue;
      const idle = this.#idle(queue) / (byRank ? 1 << rank : 1);
      if (idle <= longest) continue;
      idlest = queue;
      longest = idle;
    }
    return idlest;
  }

  /** The time since a queue's oldest entry was read. */
  #idle(queue: Queue): number {
    return queue.isEmpty ? 0 : this.#now - this.#readAt.get(queue.oldest);
  }

  #queue(rank: number): Queue {
    return this.#queues[rank] as Queue;
  }

  /** A cost as a share, from 0 to 1, of the limit that forces evictions. Until one does, the larger of the two shares. */
  #shareOf(weight: number, count: number): number {
    const byWeight = this.#scarce === 'count' ? 0 : weight / this.limits.maxWeight || 0;
    const byCount = this.#scarce === 'weight' ? 0 : count / this.limits.maxEntries || 0;
    return Math.min(Math.max(byWeight, byCount), 1);
  }

  /** A weight as a multiple of the mean. Weight is ignored while the entry limit is what forces evictions. */
  #bulk(weight: number): number {
    return this.#scarce === 'count' || this.weight === 0 ? 1 : (weight * this.size) / this.weight;
  }
}
