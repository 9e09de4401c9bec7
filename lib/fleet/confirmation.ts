import { sleep } from '../async/clock.ts';
import { S3Error } from '../s3/errors.ts';
import type { Instruments } from '../telemetry/instruments.ts';
import { isListedName, partsOfName } from './listed-names.ts';
import { type ChangeRequest, PeerError, type RefusalReason, type Scope } from './peer.ts';
import { sameEpoch } from './roster.ts';
import type { FleetView, KnownEpoch } from './view.ts';

/**
 * How long a write waits for confirmation, in leases (the time for which a node may trust one read of the roster).
 * Detecting a dead owner, removing it and waiting for the new owner takes under two, so this allows for two failures.
 */
const PATIENCE_LEASES = 5;
/** In a fixed list no other node takes over from a dead one, so a write only waits long enough for a restart. */
const FIXED_PATIENCE_LEASES = 1;
const RETRIES_PER_LEASE = 20;
/** The lease time to assume until the roster has been read. */
const UNKNOWN_LEASE_MS = 1000;
/** A node applies a longer list of names in turns, so it may miss the deadline although it is well. */
const MAX_NAMES_AT_ONCE = 8;

/** Why each node that was asked did not confirm. */
type Objections = Map<string, RefusalReason | 'unreachable' | 'rejected the call'>;

/**
 * A node counts as dead after two unanswered calls. Each may take a quarter of a lease, or longer if that is too short
 * for a busy node.
 */
function callDeadline(leaseMs: number): number {
  return Math.max(leaseMs / 4, 450);
}

function ownerOf(name: string, { ring }: KnownEpoch): string {
  return ring.nodeFor(partsOfName(name).owned) as string;
}

export class NotConfirmed extends S3Error {
  /** The names that may still be cached. */
  readonly names: readonly string[];

  constructor(names: readonly string[], objections: Objections) {
    const why = [...objections].map(([node, reason]) => `${node}: ${reason}`).join(', ') || 'no roster';
    super('SlowDown', `The cache fleet did not confirm the change (${why}). Please try again.`);
    this.names = names.map((name) => partsOfName(name).object);
  }
}

/** Invalidates objects for one request. Each call ends when every owner has confirmed, or throws NotConfirmed. */
export class Confirmation {
  /** The node that this request removed. It removes one at most, since the fault may be in our own network. */
  private removed: string | undefined;
  private leaseless: { node: string; since: number } | undefined;
  /** Names for cached listings, which owners have returned. Every later confirmation includes them. */
  private readonly listed = new Set<string>();

  constructor(
    private readonly view: FleetView,
    private readonly context: Instruments,
  ) {}

  /** With `holdMs`, owners keep the names out of the cache for that long. Without it, this write's hold ends. */
  async confirm(scope: Scope, writeId = '', holdMs = 0): Promise<void> {
    const { view, context, listed } = this;
    let names = [...scope.names, ...listed];
    const began = context.clock.now();
    let objections: Objections = new Map();
    let asked: KnownEpoch | undefined;
    await view.ready();
    for (;;) {
      if (!view.current) await view.refresh();
      const epoch = view.current;
      if (epoch?.nodes.length === 0) {
        if (await this.staysEmpty(epoch)) return;
      } else if (epoch) {
        // A prefix must be confirmed by every node of one epoch, so a new epoch means asking them all again.
        const nodes = epoch === asked ? [...objections.keys()] : scope.prefixes.length > 0 ? epoch.nodes : [];
        const request = { ...scope, names, writeId, holdMs, generation: epoch.generation, epoch: epoch.epoch };
        const knownBefore = listed.size;
        [asked, objections] = [epoch, await this.ask(epoch, nodes, request)];
        names = [...names.filter((name) => objections.has(ownerOf(name, epoch))), ...[...listed].slice(knownBefore)];
        if (objections.size === 0 && names.length === 0) return;
        if (objections.size === 0) continue;
        if (view.source.remove) await this.removeOneDead(objections, epoch.leaseMs);
      }
      const leaseMs = epoch?.leaseMs ?? UNKNOWN_LEASE_MS;
      const patience = leaseMs * (view.source.remove ? PATIENCE_LEASES : FIXED_PATIENCE_LEASES);
      if (context.clock.now() - began > patience) this.giveUp(names, objections);
      if (view.current === epoch) await sleep(context.clock, leaseMs / RETRIES_PER_LEASE);
    }
  }

  /** Asks the given nodes and the owners of the names, each with one batch. */
  private async ask(epoch: KnownEpoch, nodes: readonly string[], request: ChangeRequest): Promise<Objections> {
    const batches = new Map<string, string[]>(nodes.map((node) => [node, []]));
    for (const name of request.names) {
      const owner = ownerOf(name, epoch);
      if (!batches.get(owner)?.push(name)) batches.set(owner, [name]);
    }
    const objections: Objections = new Map();
    const askOne = async ([node, names]: [string, string[]]): Promise<void> => {
      const peer = this.view.peers.get(node);
      const ping =
        names.length > MAX_NAMES_AT_ONCE ? peer.ping(callDeadline(epoch.leaseMs)).catch(() => {}) : undefined;
      try {
        const batch = {
          ...request,
          names: names.filter((name) => !isListedName(name)),
          listed: names.filter(isListedName),
        };
        const { refusal, listed } = await peer.change(batch, callDeadline(epoch.leaseMs));
        for (const name of listed) this.listed.add(name);
        this.view.reachedANode();
        if (!refusal) return;
        objections.set(node, refusal.reason);
        if (!this.view.learn(refusal.epoch) && refusal.reason !== 'settling') this.view.refreshSoon();
      } catch (error) {
        if (!(error instanceof PeerError)) throw error;
        objections.set(node, !error.unreachable ? 'rejected the call' : (await ping) ? 'busy' : 'unreachable');
        this.view.refreshSoon();
      }
    };
    await Promise.all([...batches].map(askOne));
    return objections;
  }

  /**
   * A node counts as dead if it does not answer, or has lacked a lease for a lease's time while we could read the
   * roster.
   */
  private async removeOneDead(objections: Objections, leaseMs: number): Promise<void> {
    const { view, context } = this;
    const suspects = [...objections].filter(([node]) => node === (this.removed ?? node));
    const [node, reason] =
      suspects.find(([, why]) => why === 'unreachable') ?? suspects.find(([, why]) => why === 'no-lease') ?? [];
    if (reason !== 'no-lease' || this.leaseless?.node !== node) this.leaseless = undefined;
    if (node === undefined || (this.leaseless && context.clock.now() - this.leaseless.since < leaseMs)) return;
    if (reason === 'no-lease' && !(await view.refresh())?.nodes.includes(node)) this.leaseless = undefined;
    else if (reason === 'no-lease' && !this.leaseless) this.leaseless = { node, since: context.clock.now() };
    else if (await view.remove(node, reason === 'no-lease' ? reason : 'unreachable', callDeadline(leaseMs)))
      this.removed = node;
  }

  /**
   * Whether an empty fleet needs no confirmation. One lease after we saw it empty, every former owner has stopped
   * serving. A node that joins after the roster is read again here can only fetch after our write.
   */
  private async staysEmpty(epoch: KnownEpoch): Promise<boolean> {
    if (this.context.clock.now() - epoch.knownSince >= epoch.leaseMs)
      return sameEpoch(epoch, await this.view.refresh());
    this.view.refreshSoon();
    return false;
  }

  private giveUp(names: readonly string[], objections: Objections): never {
    const error = new NotConfirmed(names, objections);
    this.context.metrics.countTrouble('cache.unconfirmed');
    this.context.log.warn({ error }, 'Cache nodes did not confirm an invalidation');
    throw error;
  }
}
