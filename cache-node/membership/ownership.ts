import type { Clock } from '../../lib/async/clock.ts';
import type { Refusal } from '../../lib/fleet/peer.ts';
import { Ring } from '../../lib/fleet/ring.ts';
import { type Epoch, type Roster, sameEpoch } from '../../lib/fleet/roster.ts';

export type EpochId = Pick<Epoch, 'generation' | 'epoch'>;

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
  carriesOn(name: string): boolean;
  until: number;
}

/**
 * Keeps two nodes from ever caching one object at once. A node answers only during its lease, a fixed time after it
 * last read the roster (the list of nodes). When an object moves from node A to node B:
 *
 * 1. A last saw itself as the owner in a read that was sent before the roster changed.
 * 2. A's lease runs from when that read was sent, so it ends within one lease of the change, however late A hears.
 * 3. B received the new roster after the change, and refuses the object as "settling" for one lease from then.
 *
 * So B's first fetch, and its first confirmation of a write, come after A's last answer.
 */
export class LeasedOwnership implements Ownership {
  /** Called with the objects to forget, because another node may have confirmed a write to them. */
  onMoved: (moved: (name: string) => boolean) => void = () => {};
  onLaterEpoch: () => void = () => {};
  roster: Roster | undefined;
  leaseEndsAt = -Infinity;
  private ring = new Ring([]);
  private settling: Settling[] = [];

  constructor(
    private readonly self: string,
    private readonly clock: Clock,
  ) {}

  /** Takes the result of a read of the roster that was sent at `sentAt`. Reads must not overlap. */
  observe(roster: Roster, sentAt: number): void {
    const now = this.clock.now();
    this.settling = this.settling.filter(({ until }) => now < until);
    if (!sameEpoch(roster, this.roster) || String(roster.nodes) !== String(this.roster?.nodes)) {
      const rings = ringsSince(this.roster, roster);
      const carriesOn = (name: string): boolean => rings?.every((ring) => ring.nodeFor(name) === this.self) ?? false;
      this.settling.push({ carriesOn, until: now + Math.max(roster.leaseMs, this.roster?.leaseMs ?? 0) });
      this.roster = roster;
      this.ring = new Ring(roster.nodes);
      this.onMoved((name) => !carriesOn(name));
    }
    this.leaseEndsAt = sentAt + roster.leaseMs * (1 - DRIFT_ALLOWANCE);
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
    if (generation !== this.roster?.generation || epoch > this.roster.epoch) this.onLaterEpoch();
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

  private refuse(reason: Refusal['reason']): Refusal {
    return { kind: 'refusal', reason, epoch: this.roster };
  }
}

/** The ring of every epoch from `seen` to `roster`, or undefined if some are unknown. */
function ringsSince(seen: Roster | undefined, roster: Roster): Ring[] | undefined {
  if (seen?.generation !== roster.generation) return undefined;
  const epochs = [roster.nodes, ...roster.history];
  const gap = roster.epoch - seen.epoch;
  // A roster that was restored from an old copy and then changed has a different history from the one we saw.
  if (String(epochs[gap]) !== String(seen.nodes)) return undefined;
  return epochs.slice(0, gap + 1).map((nodes) => new Ring(nodes));
}

function unless(self: string, node: string | undefined): string | undefined {
  return node === self ? undefined : node;
}
