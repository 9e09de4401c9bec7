import type { Instruments } from '../telemetry/instruments.ts';
import type { Peer, Peers } from './peer.ts';
import { Ring } from './ring.ts';
import { type Epoch, fixedRoster, sameEpoch } from './roster.ts';

export interface RosterSource {
  load(): Promise<Epoch>;
  /** Absent for a fixed list. */
  remove?(address: string): Promise<Epoch>;
}

export interface KnownEpoch extends Epoch {
  ring: Ring;
  knownSince: number;
}

/** How often reads that find no node may send us back to the roster. */
const BACKGROUND_REFRESH_MS = 500;

export function fixedSource(nodes: string[], leaseMs: number): RosterSource {
  return { load: async (): Promise<Epoch> => fixedRoster(nodes, leaseMs) };
}

/** A fleet of one node in this very process. */
export function viewOfOne(node: Peer, context: Pick<Instruments, 'clock' | 'log'>): FleetView {
  return new FleetView(fixedSource(['local'], 1), { get: (): Peer => node, keepOnly(): void {} }, context);
}

/** A front end's idea of the fleet. It is only a hint: a node that is wrongly asked refuses, and says what it knows. */
export class FleetView {
  readonly source: RosterSource;
  readonly peers: Peers;
  /** Undefined until the roster has been read. */
  current: KnownEpoch | undefined;
  private firstLoad: Promise<unknown> | undefined;
  private nextBackgroundRefresh = 0;
  private readonly context: Pick<Instruments, 'clock' | 'log'>;

  constructor(source: RosterSource, peers: Peers, context: Pick<Instruments, 'clock' | 'log'>) {
    this.source = source;
    this.peers = peers;
    this.context = context;
  }

  /** Waits for the first attempt to read the roster, whatever comes of it. */
  async ready(): Promise<void> {
    this.firstLoad ??= this.refresh();
    await this.firstLoad;
  }

  peerFor(name: string): Peer | undefined {
    const address = this.current?.ring.nodeFor(name);
    return address === undefined ? undefined : this.peers.get(address);
  }

  /** The node that is told how a read of this object ended: its owner, or another if that is out of reach. */
  accountantFor(name: string, ownerIsDown: boolean): Peer | undefined {
    const owner = this.current?.ring.nodeFor(name);
    const address = ownerIsDown ? this.current?.nodes.find((node) => node !== owner) : owner;
    return address === undefined ? undefined : this.peers.get(address);
  }

  /** Reads the roster with a request of its own. Undefined if that fails. */
  refresh(): Promise<Epoch | undefined> {
    return this.adoptFrom(this.source.load());
  }

  refreshSoon(): void {
    const now = this.context.clock.now();
    if (now < this.nextBackgroundRefresh) return;
    this.nextBackgroundRefresh = now + BACKGROUND_REFRESH_MS;
    void this.refresh();
  }

  async remove(address: string): Promise<void> {
    if (this.source.remove) await this.adoptFrom(this.source.remove(address));
  }

  /** Takes a node's word for a later epoch, and says whether it did. Only the store can rank generations. */
  learn(epoch: Epoch | undefined): boolean {
    if (!epoch || !this.source.remove || sameEpoch(epoch, this.current)) return false;
    const later = epoch.generation === this.current?.generation && epoch.epoch > this.current.epoch;
    if (later) this.adopt(epoch);
    else this.refreshSoon();
    return later;
  }

  private async adoptFrom(attempt: Promise<Epoch>): Promise<Epoch | undefined> {
    const before = this.current;
    try {
      const epoch = await attempt;
      const { current } = this;
      const overtaken = current !== before && epoch.generation === current?.generation && epoch.epoch < current.epoch;
      if (!overtaken && !sameEpoch(epoch, current)) this.adopt(epoch);
      return epoch;
    } catch (error) {
      this.context.log.warn({ error }, 'The roster is out of reach');
      return undefined;
    }
  }

  private adopt({ generation, epoch, leaseMs, nodes }: Epoch): void {
    this.current = { generation, epoch, leaseMs, nodes, ring: new Ring(nodes), knownSince: this.context.clock.now() };
    this.peers.keepOnly(nodes);
  }
}
