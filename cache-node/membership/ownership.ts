import type { Clock } from '../../lib/async/clock.ts';
import type { Refusal } from '../../lib/fleet/peer.ts';
import { Ring } from '../../lib/fleet/ring.ts';
import { type EpochId, type Roster, sameEpoch } from '../../lib/fleet/roster.ts';

/** Decides whether this node may answer for an object now. A refusal of undefined means that it may. */
export interface Ownership {
  refusalFor(name: string): Refusal | undefined;
  /** For invalidating a whole prefix, which counts only if every node of one epoch confirms it. */
  refusalIn(epoch: EpochId): Refusal | undefined;
  hasLease(): boolean;
  readonly leaseEndsAt: number;
  /** The other nodes of the fleet. Undefined if this node was not told of them. */
  others(): readonly string[] | undefined;
  /** The node for one stripe (run of blocks) of an object. Undefined if it is this node, or is not known. */
  otherFor(name: string, stripe: number): string | undefined;
  /** Reports the epoch that a writer is using, which may be later than ours. */
  hearOf(epoch: EpochId): void;
}

/** Ownership under FLEET_NODES. A node that knows the list refuses objects that the list gives to another node. */
export function fixedOwnership(self: string, nodes: readonly string[] = []): Ownership {
  const ring = nodes.includes(self) ? new Ring(nodes) : undefined;
  return {
    refusalFor: (name: string): Refusal | undefined =>
      ring && ring.nodeFor(name) !== self ? { kind: 'refusal', reason: 'not-owner' } : undefined,
    refusalIn: (): undefined => undefined,
    hasLease: (): boolean => true,
    leaseEndsAt: Infinity,
    others: (): string[] | undefined => ring?.nodes.filter((node) => node !== self),
    otherFor: (name, stripe): string | undefined => unless(self, ring?.nodeFor(name, stripe)),
    hearOf(): void {},
  };
}

/** A node that is the whole fleet. */
export const ALONE: Ownership = fixedOwnership('alone', ['alone']);

/** A lease ends early by this fraction, in case our clock runs slower than the next owner's. */
const DRIFT_ALLOWANCE = 0.02;

interface Settling {
  epoch: number;
  carriesOn(name: string): boolean;
  until: number;
}

/** What a new roster means for this node. */
export interface Move {
  /** The epoch that it had seen before. Undefined if it cannot tell what happened since. */
  from: number | undefined;
  /** Whether an object has come here from another node, which may have confirmed a write to it. */
  gained(name: string): boolean;
  /** Up to this time, no other node has confirmed a write to the objects that it had. */
  sureUntil: number;
}

/**
 * Keeps two nodes from ever caching one object at once. A node answers only during its lease, a fixed time after it
 * last read the roster (the list of nodes). When an object moves from node A to node B:
 *
 * 1. A last saw itself as the owner in a read that was sent before the roster changed.
 * 2. A's lease runs from when that read was sent, so it ends within one lease of the change, however late A hears.
 * 3. B received the new roster after the change, and refuses the object as "settling" for one lease from then.
 *
 * So B's first fetch, and its first confirmation of a write, come after A's last answer. An epoch is "settled" once
 * nobody answers under an earlier one, and the lease is one way to know that. The other is quicker:
 *
 * 4. A node gives the all-clear for an epoch if it has seen a later one, and knows that epoch to be settled.
 * 5. Only that epoch's own nodes can answer under it. So when all of them have given it, the next one is settled too.
 */
export class LeasedOwnership implements Ownership {
  onMove: (move: Move) => void = () => {};
  onLaterEpoch: (epoch: EpochId) => void = () => {};
  roster: Roster | undefined;
  leaseEndsAt = -Infinity;
  private ring = new Ring([]);
  /** Those of the roster's epoch and of its history, newest first. */
  private rings: Ring[] = [];
  private settling: Settling[] = [];
  private knownSettled = -Infinity;
  /** The first of the epochs that this node has followed without a gap. */
  private followsSince = 0;

  constructor(
    readonly self: string,
    private readonly clock: Clock,
  ) {}

  /** Takes the result of a read of the roster that was sent at `sentAt`. Reads must not overlap. */
  observe(roster: Roster, sentAt: number): void {
    const seen = this.roster;
    const sureUntil = Math.min(this.clock.now(), this.leaseEndsAt);
    this.leaseEndsAt = sentAt + roster.leaseMs * (1 - DRIFT_ALLOWANCE);
    this.settle(this.settled);
    if (sameEpoch(roster, seen) && String(roster.nodes) === String(seen?.nodes)) return;

    this.roster = roster;
    this.rings = [roster.nodes, ...roster.history].map((nodes) => new Ring(nodes));
    this.ring = this.rings[0] as Ring;
    const rings = seen && follows(roster, seen) ? this.rings.slice(0, roster.epoch - seen.epoch + 1) : undefined;
    const owns = (name: string): boolean[] | undefined => rings?.map((ring) => ring.nodeFor(name) === this.self);
    const leaseMs = Math.max(roster.leaseMs, seen?.leaseMs ?? 0);
    const until = Math.max(this.clock.now() + leaseMs, ...this.settling.map((earlier) => earlier.until));
    if (!rings) [this.settling, this.knownSettled, this.followsSince] = [[], -Infinity, roster.epoch];
    this.settling.push({ epoch: roster.epoch, carriesOn: (name) => owns(name)?.every(Boolean) ?? false, until });
    const gained = (name: string): boolean => owns(name)?.some((is, at, all) => is && all[at + 1] === false) ?? true;
    this.onMove({ from: rings && seen?.epoch, gained, sureUntil });
  }

  /** The epoch whose all-clears would shorten the settling, and the other nodes that have to give them. */
  get awaited(): (EpochId & { nodes: string[] }) | undefined {
    const { roster, settled, self } = this;
    const epoch = Math.max(settled, this.followsSince);
    const nodes = this.ringAt(epoch)?.nodes;
    if (!roster || epoch >= roster.epoch || !nodes) return undefined;
    // Somebody has to know that this epoch is settled, and a former process at our own address cannot be asked.
    if (settled < epoch && (nodes.length === 0 || nodes.includes(self))) return undefined;
    return { generation: roster.generation, epoch, nodes: nodes.filter((node) => node !== self) };
  }

  /** Call when all the awaited nodes have given the all-clear for this epoch. */
  takeAllClears(epoch: EpochId): void {
    if (sameEpoch(epoch, this.awaited)) this.settle(epoch.epoch + 1);
  }

  givesAllClear({ generation, epoch }: EpochId): boolean {
    return generation === this.roster?.generation && epoch < this.roster.epoch && epoch <= this.settled;
  }

  /** Undefined if the roster's history does not reach back to that epoch. */
  ringAt(epoch: number): Ring | undefined {
    return this.roster && this.rings[this.roster.epoch - epoch];
  }

  /** The nodes of an object or of one of its stripes, in this epoch and in each one before it. */
  nodesOf(name: string, stripe = 0): (string | undefined)[] {
    return this.rings.map((ring) => ring.nodeFor(name, stripe));
  }

  refusalFor(name: string): Refusal | undefined {
    if (this.ring.nodeFor(name) !== this.self) return this.refuse('not-owner');
    if (!this.hasLease()) return this.refuse('no-lease');
    return this.isSettling(name) ? this.refuse('settling') : undefined;
  }

  refusalIn(epoch: EpochId): Refusal | undefined {
    if (!sameEpoch(epoch, this.roster)) return this.refuse('not-owner');
    if (!this.hasLease()) return this.refuse('no-lease');
    return this.isSettling() ? this.refuse('settling') : undefined;
  }

  hearOf({ generation, epoch }: EpochId): void {
    if (generation !== this.roster?.generation || epoch > this.roster.epoch) this.onLaterEpoch({ generation, epoch });
  }

  hasLease(): boolean {
    return this.clock.now() < this.leaseEndsAt;
  }

  others(): string[] | undefined {
    return this.roster?.nodes.filter((node) => node !== this.self);
  }

  otherFor(name: string, stripe: number): string | undefined {
    return unless(this.self, this.ring.nodeFor(name, stripe));
  }

  /** Whether this object, or with no name any object, may still be served by its previous owner. */
  isSettling(name?: string): boolean {
    return this.settling.some(
      ({ carriesOn, until }) => this.clock.now() < until && (name === undefined || !carriesOn(name)),
    );
  }

  /** The latest epoch that this node knows to be settled. */
  private get settled(): number {
    const now = this.clock.now();
    return this.settling.findLast(({ until }) => now >= until)?.epoch ?? this.knownSettled;
  }

  private settle(settled: number): void {
    this.knownSettled = settled;
    this.settling = this.settling.filter(({ epoch }) => epoch > settled);
  }

  private refuse(reason: Refusal['reason']): Refusal {
    return { kind: 'refusal', reason, epoch: this.roster };
  }
}

/** Whether the roster's history leads back to `seen`. That of an old copy that was put back and changed does not. */
function follows(roster: Roster, seen: Roster): boolean {
  const nodesThen = [roster.nodes, ...roster.history][roster.epoch - seen.epoch];
  return seen.generation === roster.generation && String(nodesThen) === String(seen.nodes);
}

function unless(self: string, node: string | undefined): string | undefined {
  return node === self ? undefined : node;
}
