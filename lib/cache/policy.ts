import { Column, type Slot } from './columns.ts';
import { type CacheLimits, checkAmount, type Quota } from './options.ts';
import { type Candidate, type Cost, Marks, REUSED, S3Fifo, type Standing } from './s3-fifo.ts';

/** The policies that enforce one quota. */
interface Allotment {
  limit: S3Fifo | undefined;
  reserve: S3Fifo | undefined;
}

interface Group {
  name: string;
  size: number;
  weight: number;
  allotment: Allotment | undefined;
}

export interface Applicant extends Candidate {
  group: string | undefined;
}

/** Where `admit` has made room. */
export interface Placement {
  group: Group | undefined;
  home: S3Fifo;
  standing: Standing;
  inLimit: Standing | undefined;
}

const NOTHING: Cost = { weight: 0, count: 0 };

/**
 * Decides what stays in a cache whose groups of entries may have quotas. Every decision is still made by S3Fifo:
 *
 * An entry's home is the common part, or its group's reserve. The common part has all the room that the reserves do not
 * use. A new entry goes to its reserve while that has room. Whatever the common part evicts is offered to its reserve,
 * so a group loses an entry only while its reserve is full.
 *
 * A group's limit is a further S3Fifo over all of its entries, wherever they are at home. What that evicts leaves.
 */
export class Policy {
  /** The evictions that a group's own limit has caused. */
  quotaEvictions = 0;
  #limits: Required<CacheLimits>;
  readonly #evict: (slot: Slot) => void;
  readonly #quotaOf: ((group: string) => Quota | undefined) | undefined;
  readonly #homeMarks = new Marks();
  readonly #limitMarks = new Marks();
  readonly #common: S3Fifo;
  /** What all reserves hold together. */
  readonly #reserved = { size: 0, weight: 0, count: 0 };
  readonly #isReserved = new Column(Uint8Array);
  readonly #groupAt: (Group | undefined)[] = [];
  /** The groups that have entries. After `forgetQuotas`, an old and a new one may have the same name. */
  readonly #groups = new Set<Group>();
  readonly #byName = new Map<string, Group>();
  #allotments = new WeakMap<Quota, Allotment>();
  #hasQuotas = false;

  /** `evict` must take the slot out with `remove`. */
  constructor(
    limits: Required<CacheLimits>,
    evict: (slot: Slot) => void,
    quotaOf?: (group: string) => Quota | undefined,
  ) {
    this.#limits = limits;
    this.#evict = evict;
    this.#quotaOf = quotaOf;
    this.#common = new S3Fifo(limits, (slot) => this.#moveToReserve(slot) || evict(slot), this.#homeMarks);
  }

  get size(): number {
    return this.#common.size + this.#reserved.size;
  }

  get weight(): number {
    return this.#common.weight + this.#reserved.weight;
  }

  get count(): number {
    return this.#common.count + this.#reserved.count;
  }

  get limits(): Readonly<Required<CacheLimits>> {
    return this.#limits;
  }

  get groupWeights(): Map<string, number> {
    const weights = new Map<string, number>();
    for (const { name, weight } of this.#groups) weights.set(name, (weights.get(name) ?? 0) + weight);
    return weights;
  }

  resize(limits: Required<CacheLimits>): void {
    this.#limits = limits;
    this.#fitCommon();
    this.#makeRoom(NOTHING);
  }

  touch(slot: Slot): void {
    const allotment = this.#hasQuotas ? this.#groupAt[slot]?.allotment : undefined;
    allotment?.limit?.touch(slot);
    (allotment ? this.#homeOf(slot) : this.#common).touch(slot);
  }

  standingOf(slot: Slot): Standing {
    return this.#homeOf(slot).standingOf(slot);
  }

  /** Whether the entry is in its group's reserve. It is moved there if there is room. */
  isReserved(slot: Slot): boolean {
    if (this.#isReserved.get(slot) === 1) return true;
    const reserve = this.#groupAt[slot]?.allotment?.reserve;
    return reserve?.fits(this.#common.candidateAt(slot)) === true && this.#moveToReserve(slot);
  }

  /** Makes room, or declines. An entry with an `earned` rank comes from another cache, and displaces only lower ones. */
  admit(applicant: Applicant, inherited?: Standing, earned?: number): Placement | undefined {
    if (applicant.weight > this.#limits.maxWeight || applicant.count > this.#limits.maxEntries) return undefined;
    const group = this.#groupFor(applicant.group);
    const [limit, reserve] = [group?.allotment?.limit, group?.allotment?.reserve];
    const inLimit = limit && ask(limit, applicant, inherited, earned);
    if (limit && !inLimit) return undefined;
    if (!reserve?.fits(applicant)) {
      const standing = ask(this.#common, applicant, inherited, earned);
      // The common part shrinks when what it evicts goes into reserves, so it may have run out of room after all.
      if (standing && this.#common.fits(applicant)) return { group, home: this.#common, standing, inLimit };
    }
    const standing = reserve && ask(reserve, applicant, inherited, earned);
    if (!reserve || !standing) return undefined;
    this.#makeRoom(applicant);
    return { group, home: reserve, standing, inLimit };
  }

  add(slot: Slot, candidate: Candidate, { group, home, standing, inLimit }: Placement): void {
    home.add(slot, candidate, standing);
    if (home !== this.#common) this.#countReserved(slot, candidate, 1);
    if (inLimit) group?.allotment?.limit?.add(slot, candidate, inLimit);
    this.#join(slot, group);
  }

  remove(slot: Slot): void {
    const home = this.#homeOf(slot);
    home.remove(slot);
    if (home !== this.#common) this.#countReserved(slot, home.candidateAt(slot), -1);
    this.#groupAt[slot]?.allotment?.limit?.remove(slot);
    this.#leave(slot);
  }

  /** From now on `quotaOf` is asked anew. An entry stays under its old quota until it is given to `reassign`. */
  forgetQuotas(): void {
    this.#byName.clear();
    this.#allotments = new WeakMap();
  }

  /** Moves an entry to its present group and quota with the rank that it has. It is evicted if that has no room. */
  reassign(slot: Slot, name: string | undefined, weight = this.#homeMarks.weights.get(slot)): void {
    const [group, before] = [this.#groupFor(name), this.#common.candidateAt(slot)];
    if (weight === before.weight && group?.allotment === this.#groupAt[slot]?.allotment) {
      this.#leave(slot);
      this.#join(slot, group);
      return;
    }
    const [applicant, standing] = [{ ...before, weight, group: name }, this.standingOf(slot)];
    this.remove(slot);
    const placement = this.admit(applicant, ifEarned(standing));
    this.add(slot, applicant, placement ?? { group: undefined, home: this.#common, standing, inLimit: undefined });
    if (!placement) this.#evict(slot);
  }

  readonly #evictForQuota = (slot: Slot): void => {
    this.quotaEvictions++;
    this.#evict(slot);
  };

  #homeOf(slot: Slot): S3Fifo {
    return this.#isReserved.get(slot) === 1 ? (this.#groupAt[slot]?.allotment?.reserve as S3Fifo) : this.#common;
  }

  #moveToReserve(slot: Slot): boolean {
    const reserve = this.#groupAt[slot]?.allotment?.reserve;
    if (!reserve) return false;
    const candidate = this.#common.candidateAt(slot);
    const standing = reserve.admit(candidate, ifEarned(this.#common.standingOf(slot)));
    if (!standing) return false;
    this.#common.remove(slot);
    reserve.add(slot, candidate, standing);
    this.#countReserved(slot, candidate, 1);
    return true;
  }

  /** Reserves give way only when they take the whole cache between them, and then the fullest goes first. */
  #makeRoom(cost: Cost): void {
    this.#common.makeRoom(cost);
    const { maxWeight, maxEntries } = this.#limits;
    while (this.#reserved.size > 0 && (this.weight + cost.weight > maxWeight || this.count + cost.count > maxEntries)) {
      const reserves = [...this.#groups].flatMap(({ allotment }) =>
        allotment?.reserve?.size ? allotment.reserve : [],
      );
      const fullness = ({ weight, limits }: S3Fifo): number => weight / limits.maxWeight;
      reserves.reduce((a, b) => (fullness(b) > fullness(a) ? b : a)).evictOne();
    }
  }

  #countReserved(slot: Slot, { weight, count }: Cost, sign: 1 | -1): void {
    const reserved = this.#reserved;
    this.#isReserved.set(slot, sign === 1 ? 1 : 0);
    reserved.size += sign;
    reserved.weight = reserved.size === 0 ? 0 : reserved.weight + sign * weight;
    reserved.count += sign * count;
    this.#fitCommon();
  }

  #fitCommon(): void {
    this.#common.limits = {
      maxWeight: Math.max(0, this.#limits.maxWeight - this.#reserved.weight),
      maxEntries: Math.max(0, this.#limits.maxEntries - this.#reserved.count),
    };
  }

  #groupFor(name: string | undefined): Group | undefined {
    if (name === undefined) return undefined;
    return this.#byName.get(name) ?? { name, size: 0, weight: 0, allotment: this.#allotmentFor(this.#quotaOf?.(name)) };
  }

  #allotmentFor(quota: Quota | undefined): Allotment | undefined {
    if (!quota) return undefined;
    const { maxWeight = Infinity, maxEntries = Infinity, reservedWeight = 0 } = quota;
    const isLimited = Math.min(checkAmount('maxWeight', maxWeight), checkAmount('maxEntries', maxEntries)) < Infinity;
    const allotment = this.#allotments.get(quota) ?? {
      limit: isLimited ? new S3Fifo({ maxWeight, maxEntries }, this.#evictForQuota, this.#limitMarks) : undefined,
      reserve:
        checkAmount('reservedWeight', reservedWeight) > 0
          ? new S3Fifo({ maxWeight: reservedWeight, maxEntries: Infinity }, this.#evict, this.#homeMarks)
          : undefined,
    };
    this.#allotments.set(quota, allotment);
    this.#hasQuotas = true;
    return allotment;
  }

  #join(slot: Slot, group: Group | undefined): void {
    if (!group) return;
    // Without this, the array could turn into a dictionary.
    while (this.#groupAt.length < slot) this.#groupAt.push(undefined);
    this.#groupAt[slot] = group;
    group.weight += this.#homeMarks.weights.get(slot);
    if (group.size++ > 0) return;
    this.#groups.add(group);
    this.#byName.set(group.name, group);
  }

  #leave(slot: Slot): void {
    const group = this.#groupAt[slot];
    if (!group) return;
    this.#groupAt[slot] = undefined;
    group.weight = --group.size === 0 ? 0 : group.weight - this.#homeMarks.weights.get(slot);
    if (group.size > 0) return;
    this.#groups.delete(group);
    if (this.#byName.get(group.name) === group) this.#byName.delete(group.name);
  }
}

/** An entry that moves keeps a rank that it got from reads. Any other is judged like a new one. */
function ifEarned(standing: Standing): Standing | undefined {
  return standing.rank >= REUSED ? standing : undefined;
}

function ask(policy: S3Fifo, candidate: Candidate, inherited?: Standing, earned?: number): Standing | undefined {
  return earned === undefined ? policy.admit(candidate, inherited) : policy.admitAt(candidate, earned);
}
