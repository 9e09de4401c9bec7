import { backoffMs } from '../async/backoff.ts';
import { sleep } from '../async/clock.ts';
import type { Instruments } from '../telemetry/instruments.ts';
import { codeOf } from '../telemetry/vitals.ts';
import type { Peer, Peers } from './peer.ts';
import { Ring } from './ring.ts';
import { type Departure, type DepartureReason, type Epoch, fixedRoster, type Roster, sameEpoch } from './roster.ts';
import { SelfDoubt } from './self-doubt.ts';
import { SharedReads } from './shared-reads.ts';

type Listed = Epoch & Pick<Roster, 'departures'>;

export interface RosterSource {
  load(): Promise<Listed>;
  /** Absent for a fixed list. */
  remove?(departure: Departure): Promise<Listed>;
}

export interface KnownEpoch extends Epoch {
  ring: Ring;
  knownSince: number;
}

type RemovalReason = Exclude<DepartureReason, 'stopped'>;

/** The shortest time between the background reads of the roster that `refreshSoon` starts. */
const BACKGROUND_REFRESH_MS = 500;

const CHANGE = { lastsMs: 250, pauseMs: 10 };

export function fixedSource(nodes: string[], leaseMs: number): RosterSource {
  return { load: async (): Promise<Epoch> => fixedRoster(nodes, leaseMs) };
}

/** A fleet of one node in this very process. */
export function viewOfOne(node: Peer, context: Pick<Instruments, 'clock' | 'log'>): FleetView {
  return new FleetView(fixedSource(['local'], 1), { get: (): Peer => node, keepOnly(): void {} }, context);
}

/** A front end's view of the fleet. It may be out of date: a wrongly asked node refuses, and sends its own view. */
export class FleetView {
  /** Undefined until the roster has been read. */
  current: KnownEpoch | undefined;
  /** As of the last read of the roster. A node that tells of a new epoch does not pass these on. */
  departures: readonly Departure[] = [];
  /** The code of the fault, if the last attempt to read or change the roster failed. */
  rosterFault: string | undefined;
  private firstLoad: Promise<unknown> | undefined;
  private changedAt = -Infinity;
  private nextBackgroundRefresh = 0;
  private removal: Promise<string | undefined> | undefined;
  private failedRemovals = 0;
  private readonly reads: SharedReads<Epoch>;
  private readonly doubt: SelfDoubt;

  constructor(
    readonly source: RosterSource,
    readonly peers: Peers,
    private readonly context: Pick<Instruments, 'clock' | 'log'>,
  ) {
    this.reads = new SharedReads(() => this.adoptFrom(source.load()), context.clock);
    this.doubt = new SelfDoubt(context.clock);
  }

  /** Waits for the first attempt to read the roster, whatever comes of it. */
  async ready(): Promise<void> {
    this.firstLoad ??= this.refresh();
    await this.firstLoad;
  }

  peerFor(name: string, stripe = 0): Peer | undefined {
    const address = this.current?.ring.nodeFor(name, stripe);
    return address === undefined ? undefined : this.peers.get(address);
  }

  /** The node that counts a read of this object in its metrics: the owner, or another node if the owner is down. */
  accountantFor(name: string, ownerIsDown: boolean): Peer | undefined {
    const owner = this.current?.ring.nodeFor(name);
    const address = ownerIsDown ? this.current?.nodes.find((node) => node !== owner) : owner;
    return address === undefined ? undefined : this.peers.get(address);
  }

  /** Reads the roster with a request that is sent after this call. Undefined if that fails. */
  refresh(): Promise<Epoch | undefined> {
    return this.reads.next();
  }

  refreshSoon(): void {
    const now = this.context.clock.now();
    if (now < this.nextBackgroundRefresh) return;
    this.nextBackgroundRefresh = now + BACKGROUND_REFRESH_MS;
    void this.refresh();
  }

  /**
   * Nodes take about one read of the roster to agree on a change. Until then a refused read is better off asking again
   * than going to the store, so this pauses and resolves to true.
   */
  async waitOutChange(): Promise<boolean> {
    const { clock } = this.context;
    if (clock.now() >= this.changedAt + CHANGE.lastsMs) return false;
    await sleep(clock, CHANGE.pauseMs);
    return true;
  }

  /** A node has answered, so this front end is not cut off. */
  reachedANode(): void {
    this.doubt.clear();
  }

  /**
   * Removes a node that blocks a write, and returns whether that uses up the writer's one removal. If no node answers
   * at all, `SelfDoubt` decides what to remove instead. One removal runs at a time, and other callers only wait for it.
   */
  async remove(address: string, reason: RemovalReason, pingDeadlineMs: number): Promise<boolean> {
    this.removal ??= this.removeOrBackOff(address, reason, pingDeadlineMs).finally(() => {
      this.removal = undefined;
    });
    return (await this.removal) === address;
  }

  /**
   * Adopts the epoch that a node sent if it is later than ours, and returns whether it was. Generations have no order,
   * so a different one makes us read the roster instead.
   */
  learn(epoch: Epoch | undefined): boolean {
    if (!epoch || !this.source.remove || sameEpoch(epoch, this.current)) return false;
    const later = epoch.generation === this.current?.generation && epoch.epoch > this.current.epoch;
    if (later) this.adopt(epoch);
    else this.refreshSoon();
    return later;
  }

  private async removeOrBackOff(
    address: string,
    reason: RemovalReason,
    pingDeadlineMs: number,
  ): Promise<string | undefined> {
    const { clock, log } = this.context;
    const reachesANode = reason === 'no-lease' || (await this.anotherAnswers(address, pingDeadlineMs));
    const roster = await this.refresh();
    // A writer's one removal must not be spent on a node that has left already.
    if (!roster?.nodes.includes(address)) return undefined;
    if (reachesANode) this.doubt.clear();
    const nodes = reachesANode ? [address] : this.doubt.nodesToRemove(address, roster);
    if (nodes.length === 0)
      log.warn({}, 'No node answers. This front end may be cut off, so it removes no more of them');
    let done = false;
    for (const node of nodes) {
      log.warn({ node, reason }, 'Removing a node from the fleet because it blocks a write');
      const removal = this.source.remove?.({ node, reason, at: clock.date() });
      done = removal !== undefined && (await this.adoptFrom(removal)) !== undefined;
      if (!done) break;
    }
    this.failedRemovals = done ? 0 : this.failedRemovals + 1;
    if (!done) await sleep(clock, backoffMs(this.failedRemovals));
    return reachesANode ? address : undefined;
  }

  private anotherAnswers(suspect: string, deadlineMs: number): Promise<boolean> {
    const others = this.current?.nodes.filter((node) => node !== suspect) ?? [];
    return Promise.any(others.map((node) => this.peers.get(node).ping(deadlineMs))).then(
      () => true,
      () => false,
    );
  }

  private async adoptFrom(attempt: Promise<Listed>): Promise<Epoch | undefined> {
    const before = this.current;
    try {
      const epoch = await attempt;
      const { current } = this;
      const overtaken = current !== before && epoch.generation === current?.generation && epoch.epoch < current.epoch;
      if (!overtaken && !sameEpoch(epoch, current)) this.adopt(epoch);
      if (!overtaken) this.departures = epoch.departures ?? [];
      this.rosterFault = undefined;
      return epoch;
    } catch (error) {
      this.rosterFault = codeOf(error);
      this.doubt.storeFailed();
      this.context.log.warn({ error }, 'Cannot read or update FLEET_ROSTER');
      return undefined;
    }
  }

  private adopt({ generation, epoch, leaseMs, nodes }: Epoch): void {
    if (this.current) this.changedAt = this.context.clock.now();
    this.current = { generation, epoch, leaseMs, nodes, ring: new Ring(nodes), knownSince: this.context.clock.now() };
    this.peers.keepOnly(nodes);
    if (nodes.length === 0) this.doubt.clear();
  }
}
