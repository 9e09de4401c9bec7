import { sleep } from '../clock.ts';
import type { Context } from '../context.ts';
import { S3Error } from '../s3/errors.ts';
import { PeerError, type Scope } from './peer.ts';
import { sameEpoch } from './roster.ts';
import type { FleetView, KnownEpoch } from './view.ts';

/** Finding an owner dead, removing it and letting its heir settle takes under two leases. This leaves room for two. */
const PATIENCE_LEASES = 5;
/** A node of a fixed list has no heir. One lease covers a restart. */
const FIXED_PATIENCE_LEASES = 1;
const RETRIES_PER_LEASE = 20;

/** Two silent calls make a node dead. Together they take half a lease, but no less than a busy node may need. */
function callDeadline(leaseMs: number): number {
  return Math.max(leaseMs / 4, 450);
}

export class NotConfirmed extends S3Error {
  /** The names that may still be cached. */
  readonly names: readonly string[];

  constructor(names: readonly string[], objections: ReadonlyMap<string, string>) {
    const why = [...objections].map(([node, reason]) => `${node}: ${reason}`).join(', ') || 'no roster';
    super('SlowDown', `The cache fleet did not confirm the change (${why}). Please try again.`);
    this.names = names;
  }
}

/** The confirmations of one request. Each ends when every owner has dropped what it knew, or with NotConfirmed. */
export class Confirmation {
  /** A front end that is cut off from every node must not empty the roster, so a request removes one at most. */
  private removed: string | undefined;
  private readonly view: FleetView;
  private readonly context: Pick<Context, 'clock' | 'metrics' | 'log'>;

  constructor(view: FleetView, context: Pick<Context, 'clock' | 'metrics' | 'log'>) {
    this.view = view;
    this.context = context;
  }

  /** With `holdMs`, the names stay held for this write. Without, its hold ends. */
  async confirm(scope: Scope, writeId = '', holdMs = 0): Promise<void> {
    const { view, context } = this;
    const began = context.clock.now();
    let { names } = scope;
    await view.ready();
    for (;;) {
      if (!view.current) await view.refresh();
      const epoch = view.current;
      const objections = new Map<string, string>();
      if (!epoch) this.giveUp(names, objections);
      if (epoch.nodes.length === 0) {
        if (await this.staysEmpty(epoch)) return;
      } else {
        await this.askNodes(epoch, { names, prefixes: scope.prefixes }, writeId, holdMs, objections);
        if (objections.size === 0) return;
        names = names.filter((name) => objections.has(epoch.ring.nodeFor(name) ?? ''));
        await this.removeOneDead(objections);
      }
      const patience = epoch.leaseMs * (view.source.remove ? PATIENCE_LEASES : FIXED_PATIENCE_LEASES);
      if (context.clock.now() - began > patience) this.giveUp(names, objections);
      if (view.current === epoch) await sleep(context.clock, epoch.leaseMs / RETRIES_PER_LEASE);
    }
  }

  /** Names go to their owners, in one batch each. Prefixes go to every node, and all of them again if one objects. */
  private async askNodes(
    epoch: KnownEpoch,
    scope: Scope,
    writeId: string,
    holdMs: number,
    objections: Map<string, string>,
  ): Promise<void> {
    const batches = new Map<string, string[]>(scope.prefixes.length > 0 ? epoch.nodes.map((node) => [node, []]) : []);
    for (const name of scope.names) {
      const owner = epoch.ring.nodeFor(name) as string;
      if (!batches.get(owner)?.push(name)) batches.set(owner, [name]);
    }
    const common = { prefixes: scope.prefixes, writeId, holdMs, generation: epoch.generation, epoch: epoch.epoch };
    const ask = async ([node, names]: [string, string[]]): Promise<void> => {
      try {
        const refusal = await this.view.peers.get(node).change({ ...common, names }, callDeadline(epoch.leaseMs));
        if (!refusal) return;
        objections.set(node, refusal.reason);
        if (!this.view.learn(refusal.epoch) && refusal.reason !== 'settling') this.view.refreshSoon();
      } catch (error) {
        if (!(error instanceof PeerError)) throw error;
        objections.set(node, error.unreachable ? 'unreachable' : 'rejected the call');
        this.view.refreshSoon();
      }
    };
    await Promise.all([...batches].map(ask));
  }

  private async removeOneDead(objections: ReadonlyMap<string, string>): Promise<void> {
    const dead = [...objections].find(
      ([node, reason]) => reason === 'unreachable' && node === (this.removed ?? node),
    )?.[0];
    if (dead === undefined || !this.view.source.remove) return;
    this.removed = dead;
    this.context.log.warn({ node: dead }, 'Removing a node that a write cannot reach');
    await this.view.remove(dead);
  }

  /**
   * With no nodes there is nobody to ask. A lease after we learnt of that, every former owner has stopped, and a node
   * that joins after this fresh look at the roster fetches after our write.
   */
  private async staysEmpty(epoch: KnownEpoch): Promise<boolean> {
    const now = await this.view.refresh();
    return sameEpoch(epoch, now) && this.context.clock.now() - epoch.knownSince >= epoch.leaseMs;
  }

  private giveUp(names: readonly string[], objections: ReadonlyMap<string, string>): never {
    const error = new NotConfirmed(names, objections);
    this.context.metrics.count('cache.unconfirmed');
    this.context.log.warn({ error }, 'A change was not confirmed');
    throw error;
  }
}
