import { Cancellation, type Signal } from '../../lib/async/cancellation.ts';
import { busyMs, sleep } from '../../lib/async/clock.ts';
import { isBlockKey } from '../../lib/blocks/layout.ts';
import { type Offer, PeerError, type Peers, type Receipt, unlessPeerError } from '../../lib/fleet/peer.ts';
import { type Epoch, sameEpoch } from '../../lib/fleet/roster.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { lengthOf } from '../../lib/s3/range.ts';
import type { Instruments } from '../../lib/telemetry/instruments.ts';
import type { LeasedOwnership } from '../membership/ownership.ts';
import type { Belongings } from './belongings.ts';
import { poll } from './poll.ts';

export interface GiverParts {
  ownership: LeasedOwnership;
  belongings: Belongings;
  peers: Peers;
  stores: string;
}

/** One round of offers is under way at a time, so this bounds a handover's memory on both sides. */
const ROUND = { entries: 256, bytes: 8 * MiB };
/** After each round the sender pauses for this many times as long as either side was busy. The rest is for hits. */
const PAUSE_PER_BUSY_MS = 2;
const MAX_PAUSE_MS = 250;
/** A receiver stops expecting more after a silent lease. */
const REMINDERS_PER_LEASE = 3;

type Entries = Pick<Offer, 'heads' | 'blocks'> & { keys: string[] };

/** One node's sending of its cache to those that it belongs on in one epoch. A new epoch ends it, and begins another. */
export class Giver {
  /** For each node that takes offers, how many entries are known to be left. */
  private readonly pending: Map<string, number>;
  /** So that what is both in memory and on the disk is offered once. */
  private readonly sent = new Set<string>();
  private readonly ended = new Cancellation();
  private remindedAt = -Infinity;

  constructor(
    private readonly epoch: Epoch,
    private readonly parts: GiverParts,
    private readonly context: Instruments,
  ) {
    this.pending = new Map(epoch.nodes.filter((node) => node !== parts.ownership.self).map((node) => [node, 0]));
  }

  get left(): number {
    return [...this.pending.values()].reduce((sum, count) => sum + count, 0);
  }

  /** Sends until all is sent or `late` is cancelled, and then tells the others that no more will come. True if it was all. */
  async run(late: Signal): Promise<boolean> {
    const { belongings, ownership } = this.parts;
    const goesOn = (): boolean => !late.cancelled && !this.ended.cancelled && this.pending.size > 0;
    if (goesOn()) await this.remind();
    for (const keys of goesOn() ? await this.plan(goesOn) : []) await this.send(keys, goesOn);
    for await (const keys of belongings.onDisk()) {
      if (!goesOn()) break;
      const unsent = keys.filter((key) => !this.sent.has(key));
      for (const key of unsent) this.expect(key);
      await this.send(unsent, goesOn);
    }
    const isWhole = !late.cancelled && !this.ended.cancelled;
    // A node that has left must stay until the others have had its all-clear.
    const mustStay = (): boolean => goesOn() && !this.epoch.nodes.includes(ownership.self);
    const finish = (node: string): Promise<void> =>
      poll(this.context.clock, async () => !(await this.offer(node, undefined, 0))?.settling || !mustStay());
    await Promise.all([...this.pending.keys()].map(finish));
    return isWhole;
  }

  end(): void {
    this.ended.cancel();
  }

  /** The keys in memory that have to go, by rank with the hottest first. */
  private async plan(goesOn: () => boolean): Promise<string[][]> {
    const byRank: string[][] = [];
    for await (const slice of this.parts.belongings.inMemory()) {
      for (const { key, rank } of slice) {
        if (!byRank[rank]?.push(key)) byRank[rank] = [key];
        this.expect(key);
      }
      await this.remind();
      if (!goesOn()) break;
    }
    return byRank.filter(Boolean).reverse();
  }

  private async send(keys: string[], goesOn: () => boolean): Promise<void> {
    const { clock } = this.context;
    for (let next = 0; goesOn(); ) {
      await this.remind();
      if (next === keys.length) return;
      const began = busyMs(clock);
      const round = await this.roundOf(keys.slice(next, next + ROUND.entries));
      next += round.count;
      const receipts = await Promise.all([...round.byNode].map(([node, entries]) => this.deliver(node, entries)));
      const busy = Math.max(busyMs(clock) - began, ...receipts.map((receipt) => receipt?.busyMs ?? 0));
      await sleep(clock, Math.min(busy * PAUSE_PER_BUSY_MS, MAX_PAUSE_MS));
    }
  }

  /** Takes as many of these keys as fit into one round. */
  private async roundOf(keys: string[]): Promise<{ count: number; byNode: Map<string, Entries> }> {
    const { belongings } = this.parts;
    const byNode = new Map<string, Entries>();
    let [count, bytes] = [0, 0];
    for (; count < keys.length && bytes < ROUND.bytes; count++) {
      const key = keys[count] as string;
      const node = belongings.nodeFor(key);
      if (node === undefined || !this.pending.has(node)) continue;
      const entries = byNode.get(node) ?? { keys: [], heads: [], blocks: [] };
      byNode.set(node, entries);
      entries.keys.push(key);
      const [block, head] = isBlockKey(key) ? [belongings.block(key)] : [undefined, await belongings.head(key)];
      if (block) entries.blocks.push(block);
      if (head) entries.heads.push(head);
      bytes += block ? lengthOf(block) : (head?.body?.length ?? 0);
    }
    return { count, byNode };
  }

  private async deliver(node: string, entries: Entries): Promise<Receipt | undefined> {
    const left = Math.max(0, (this.pending.get(node) ?? 0) - entries.keys.length);
    const receipt = await this.offer(node, entries, left + 1);
    if (!receipt) return undefined;
    this.pending.set(node, left);
    for (const key of entries.keys) if (this.parts.belongings.release(key)) this.sent.add(key);
    this.context.metrics.count('cache.handover_bytes', receipt.keptBytes, 'sent');
    return receipt;
  }

  /** Tells every node that more may come, unless it was told lately. */
  private async remind(): Promise<void> {
    const now = this.context.clock.now();
    if (now < this.remindedAt + this.epoch.leaseMs / REMINDERS_PER_LEASE) return;
    this.remindedAt = now;
    await Promise.all([...this.pending].map(([node, left]) => this.offer(node, undefined, left + 1)));
  }

  /** Undefined if the node does not take it within half a lease. It then gets no more. */
  private async offer(node: string, entries: Entries | undefined, pending: number): Promise<Receipt | undefined> {
    const { ownership, peers, stores } = this.parts;
    const { clock, log } = this.context;
    const { generation, epoch, leaseMs } = this.epoch;
    const { heads = [], blocks = [] } = entries ?? {};
    const offer = { generation, epoch, node: ownership.self, stores, heads, blocks, pending };
    const deadline = clock.now() + leaseMs / 2;
    let receipt: Receipt | undefined | PeerError;
    await poll(clock, async () => {
      if (this.ended.cancelled) return true;
      receipt = await peers
        .get(node)
        .offer(offer)
        .catch((error: unknown) => unlessPeerError(error) ?? (error as PeerError));
      if (!receipt) return true;
      // A node that does not answer may have left.
      ownership.hearOf(receipt instanceof PeerError ? { generation, epoch: epoch + 1 } : receipt);
      return (!(receipt instanceof PeerError) && sameEpoch(offer, receipt)) || clock.now() > deadline;
    });
    if (!(receipt instanceof PeerError) && sameEpoch(offer, receipt)) return receipt;
    // A node of an older release gives no receipt.
    if (receipt && !this.ended.cancelled) log.warn({ node }, 'A node does not take its share of the cache');
    this.pending.delete(node);
    return undefined;
  }

  private expect(key: string): void {
    const node = this.parts.belongings.nodeFor(key) ?? '';
    const left = this.pending.get(node);
    if (left !== undefined) this.pending.set(node, left + 1);
  }
}
