import { createHash } from 'node:crypto';
import { Cancellation } from '../../lib/async/cancellation.ts';
import { within } from '../../lib/async/clock.ts';
import type { HandoverStats, Offer, Peers } from '../../lib/fleet/peer.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import { storesOf } from '../../lib/settings/store.ts';
import type { Instruments } from '../../lib/telemetry/instruments.ts';
import type { Changes } from '../changes.ts';
import type { Editions } from '../editions.ts';
import type { Loader } from '../fetch/loader.ts';
import type { Grants } from '../grants.ts';
import type { HeadService } from '../head-service.ts';
import type { LeasedOwnership, Move } from '../membership/ownership.ts';
import type { Disk } from '../storage/disk/disk.ts';
import type { Memory } from '../storage/memory.ts';
import { AllClears } from './all-clears.ts';
import { Belongings } from './belongings.ts';
import { Giver } from './giver.ts';
import { SeenChanges } from './seen-changes.ts';
import { Taker } from './taker.ts';

export interface HandoverParts {
  ownership: LeasedOwnership;
  peers: Peers;
  memory: Memory;
  disk: Disk | undefined;
  heads: HeadService;
  loader: Loader;
  editions: Editions;
  changes: Changes;
  grants: Grants;
}

/**
 * What a node does when the roster changes, whether it has joined, has left or stays:
 *
 * 1. It stops answering for the objects that it has lost, and begins to remember changes (`SeenChanges`).
 * 2. It asks the nodes of the epoch before whether they have stopped too, and then serves what it has gained (`AllClears`).
 * 3. It offers what it has lost to the new owners, the hottest first (`Giver`).
 * 4. It takes what the others offer, and meanwhile asks them before it asks the store (`Taker`).
 */
export class Handover {
  readonly allClears: AllClears;
  readonly seen: SeenChanges;
  readonly taker: Taker;
  private readonly belongings: Belongings;
  private readonly stores: string;
  private readonly limitMs: number;
  private giving: { giver: Giver; done: Promise<void> } | undefined;

  constructor(
    private readonly parts: HandoverParts,
    settings: Settings,
    private readonly context: Instruments,
  ) {
    const { ownership, peers, changes, grants } = parts;
    const { clock, metrics } = context;
    this.limitMs = settings.FLEET_HANDOVER_SECONDS * 1000;
    this.stores = digestOfStores(settings);
    this.allClears = new AllClears(ownership, peers, changes, grants, clock);
    this.seen = new SeenChanges(ownership, clock);
    this.belongings = new Belongings({ ...parts, blockSize: settings.CACHE_BLOCK_SIZE_BYTES, clock });
    this.taker = new Taker({ ...parts, changes: this.seen, stores: this.stores }, context);
    metrics.gauge('cache.handover_pending', () => this.leftToSend);
  }

  get stats(): HandoverStats {
    const { metrics } = this.context;
    return {
      toSend: this.leftToSend,
      toReceive: this.taker.left,
      sentBytes: metrics.total('cache.handover_bytes', 'sent'),
      receivedBytes: metrics.total('cache.handover_bytes', 'received'),
      receivedObjects: metrics.total('cache.handover_objects'),
      unconfirmedObjects: metrics.total('cache.handover_objects', 'unconfirmed'),
    };
  }

  begin(move: Move): void {
    const { ownership, peers } = this.parts;
    const { belongings, stores, context } = this;
    this.seen.noteMove(move);
    this.taker.noteMove(move);
    belongings.noteMove(move);
    this.allClears.collect().catch(this.failed);
    this.giving?.giver.end();
    if (!ownership.roster) return;
    const giver = new Giver(ownership.roster, { ownership, belongings, peers, stores }, context);
    this.giving = { giver, done: this.give(giver, move.from === undefined ? 0 : this.limitMs).catch(this.failed) };
  }

  async answerClaim(key: string): Promise<Offer> {
    const { self: node, roster } = this.parts.ownership;
    const head = this.giving && this.limitMs > 0 ? await this.belongings.head(key) : undefined;
    const { generation = '', epoch = 0 } = roster ?? {};
    return { generation, epoch, node, stores: this.stores, heads: head ? [head] : [], blocks: [], pending: 0 };
  }

  /** For a node that has left the roster. Resolves when it has sent all that it can, or its time is up. */
  async finish(): Promise<void> {
    const untilDone = async (): Promise<void> => {
      for (let last: unknown; this.giving && this.giving !== last; await this.giving.done) last = this.giving;
    };
    await within(this.context.clock, this.limitMs, untilDone());
  }

  close(): void {
    this.allClears.close();
    this.giving?.giver.end();
  }

  private get leftToSend(): number {
    return this.giving?.giver.left ?? 0;
  }

  private async give(giver: Giver, limitMs: number): Promise<void> {
    const late = new Cancellation();
    if (limitMs === 0) late.cancel();
    const isWhole = await giver.run(late).finally(this.context.clock.after(limitMs, () => late.cancel()));
    if (this.giving?.giver !== giver) return;
    this.giving = undefined;
    if (!isWhole && limitMs > 0)
      this.context.log.warn(
        { entries: giver.left },
        'FLEET_HANDOVER_SECONDS has passed, so some of the cache stays behind',
      );
    this.belongings.abandon();
  }

  private readonly failed = (error: unknown): void => this.context.log.error({ error }, 'A handover failed');
}

/** A deployment may point the fleet at another store, and must not leave it with the old one's objects. */
function digestOfStores(settings: Settings): string {
  const stores = storesOf(settings).map(({ buckets, endpoint }) => [buckets, String(endpoint)]);
  return createHash('sha256').update(JSON.stringify(stores)).digest('base64url');
}
