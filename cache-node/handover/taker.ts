import { busyMs, within } from '../../lib/async/clock.ts';
import {
  align,
  BLOCKS_PER_STRIPE,
  type BlockSource,
  cut,
  isBlockKey,
  isUnit,
  nameInKey,
  stripeAt,
  unitAt,
} from '../../lib/blocks/layout.ts';
import { gapsIn } from '../../lib/blocks/runs.ts';
import {
  type Offer,
  type OfferedBlock,
  type OfferedHead,
  type Peer,
  type Peers,
  type Receipt,
  unlessPeerError,
} from '../../lib/fleet/peer.ts';
import { sameEpoch } from '../../lib/fleet/roster.ts';
import { MiB, unshared } from '../../lib/memory/bytes.ts';
import { lengthOf, type Span } from '../../lib/s3/range.ts';
import type { Instruments } from '../../lib/telemetry/instruments.ts';
import type { Editions } from '../editions.ts';
import type { Loader } from '../fetch/loader.ts';
import type { HeadService } from '../head-service.ts';
import type { LeasedOwnership, Move } from '../membership/ownership.ts';
import { NEVER_CONFIRMED } from '../storage/head-entry.ts';
import type { SeenChanges } from './seen-changes.ts';

export interface TakerParts {
  ownership: LeasedOwnership;
  peers: Peers;
  changes: SeenChanges;
  heads: HeadService;
  loader: Loader;
  editions: Editions;
  stores: string;
}

/** How long a miss waits for a former owner before it asks the store. */
const PATIENCE_MS = { head: 100, blocks: 500 };
/** A read waits for no more than this of an object. */
const MAX_CLAIMED_BYTES = 32 * MiB;
const BLOCKS_AT_ONCE = 16;

/** The receiving side of a handover. It takes what other nodes offer, and asks them for what a read needs sooner. */
export class Taker {
  /** The nodes that may have something for this one. Each is forgotten when it is done, or silent for a lease. */
  private readonly givers = new Map<string, { pending: number; until: number }>();

  constructor(
    private readonly parts: TakerParts,
    private readonly context: Instruments,
  ) {}

  get isTaking(): boolean {
    if (this.givers.size === 0) return false;
    const now = this.context.clock.now();
    for (const [node, { until }] of this.givers) if (until <= now) this.givers.delete(node);
    return this.givers.size > 0;
  }

  get left(): number {
    return this.isTaking ? [...this.givers.values()].reduce((sum, { pending }) => sum + pending, 0) : 0;
  }

  noteMove({ from }: Move): void {
    const { ownership } = this.parts;
    if (from === undefined || !ownership.roster?.nodes.includes(ownership.self)) this.givers.clear();
    else for (const node of ownership.ringAt(from)?.nodes ?? []) if (node !== ownership.self) this.expect(node, 0);
  }

  async receive(offer: Offer): Promise<Receipt> {
    const { ownership, changes, stores } = this.parts;
    const { generation = '', epoch = 0 } = ownership.roster ?? {};
    const began = busyMs(this.context.clock);
    let keptBytes = 0;
    ownership.hearOf(offer);
    if (sameEpoch(offer, ownership.roster)) {
      changes.keepLonger();
      if (offer.pending > 0) this.expect(offer.node, offer.pending - 1);
      else this.givers.delete(offer.node);
      if (offer.stores === stores) keptBytes = await this.keep(offer);
    }
    const busy = Math.ceil(Math.max(0, busyMs(this.context.clock) - began));
    return { generation, epoch, settling: ownership.isSettling(), busyMs: busy, keptBytes };
  }

  /** Brings a head here ahead of its turn, if a former owner has it. */
  async claimHead(key: string): Promise<void> {
    const { ownership, stores } = this.parts;
    await this.askGivers(nameInKey(key), 0, PATIENCE_MS.head, async (giver) => {
      const offer = await giver.claim(key);
      const isUsable = offer?.stores === stores && offer.generation === ownership.roster?.generation;
      const [head] = isUsable ? offer.heads : [];
      if (head) this.keepHead(head, undefined);
      return head !== undefined;
    });
  }

  /** The same for the missing blocks of a span that belong here. */
  async claimBlocks(of: BlockSource, { start, end }: Span): Promise<void> {
    const { ownership, loader } = this.parts;
    const span = align({ start, end: Math.min(end, start + MAX_CLAIMED_BYTES) }, of.blockSize, of.content.size);
    const claims = [...cut(span, of.blockSize * BLOCKS_PER_STRIPE)].map((stripe) => {
      const number = stripeAt(stripe.start, of.blockSize);
      if (ownership.otherFor(of.name, number) || loader.missingIn(of, stripe).length === 0) return undefined;
      return this.askGivers(of.name, number, PATIENCE_MS.blocks, async (giver) => {
        const { cached = [] } = (await giver.pin({ ...of, ...stripe, pinId: '', forHit: false, survey: true })) ?? {};
        const units = gapsIn(stripe, gapsIn(stripe, cached)).flatMap((run) => unitsOf(of, run));
        await Promise.all(units.map((unit) => this.takeOver(of, unit, giver, undefined)));
        return loader.missingIn(of, stripe).length === 0;
      });
    });
    await Promise.all(claims);
  }

  /** Asks those that had a stripe, the latest first, until `ask` says that it is here. */
  private async askGivers(
    name: string,
    stripe: number,
    patienceMs: number,
    ask: (giver: Peer) => Promise<boolean>,
  ): Promise<void> {
    const { ownership, peers } = this.parts;
    const askAll = async (): Promise<void> => {
      for (const node of new Set(ownership.nodesOf(name, stripe)))
        if (node && this.givers.has(node) && (await ask(peers.get(node)).catch(unlessPeerError))) return;
    };
    await within(this.context.clock, patienceMs, askAll());
  }

  private expect(node: string, pending: number): void {
    this.givers.set(node, { pending, until: this.context.clock.now() + (this.parts.ownership.roster?.leaseMs ?? 0) });
  }

  /** Resolves to the bytes that were new here. */
  private async keep({ node, heads, blocks }: Offer): Promise<number> {
    let bytes = heads.reduce((sum, head) => sum + this.keepHead(head, head.rank), 0);
    for (let next = 0; next < blocks.length; next += BLOCKS_AT_ONCE) {
      const kept = blocks.slice(next, next + BLOCKS_AT_ONCE).map((block) => this.keepBlock(block, node));
      for (const length of await Promise.all(kept)) bytes += length;
    }
    return bytes;
  }

  private keepHead(offered: OfferedHead, rank: number | undefined): number {
    const { changes, heads } = this.parts;
    const { clock, metrics } = this.context;
    const { key, ageMs, ownedUntil, isYoung } = offered;
    const name = nameInKey(key);
    if (isBlockKey(key) || changes.hasChangedSince(name, ownedUntil)) return 0;
    const isTrusted = ageMs !== undefined && changes.hasWatchedSince(name, ownedUntil);
    // Checking a young head with the store would prove nothing.
    if (!isTrusted && isYoung) return 0;
    const body = offered.body && unshared(offered.body);
    if (!heads.adopt({ ...offered, body }, isTrusted ? clock.now() - ageMs : NEVER_CONFIRMED, rank)) return 0;
    metrics.count('cache.handover_objects', 1, isTrusted ? 'trusted' : 'unconfirmed');
    metrics.count('cache.handover_bytes', body?.length ?? 0, 'received');
    return body?.length ?? 0;
  }

  private async keepBlock(block: OfferedBlock, giver: string): Promise<number> {
    const { heads, editions, peers } = this.parts;
    const { name, content, blockSize, start, end } = block;
    const of = { name, versionId: '', content, blockSize };
    if (blockSize !== heads.blockSize || !isUnit(of, block)) return 0;
    if (block.isFinal) editions.setFinal(of);
    return this.takeOver(of, { start, end }, peers.get(giver), block.rank);
  }

  private async takeOver(of: BlockSource, unit: Span, giver: Peer, rank: number | undefined): Promise<number> {
    const { loader } = this.parts;
    if (loader.missingIn(of, unit).length === 0) return 0;
    const isNew = loader.unclaimedIn(of, unit).length > 0;
    await loader.takeOver(of, unit, giver, rank);
    const bytes = isNew && loader.missingIn(of, unit).length === 0 ? lengthOf(unit) : 0;
    this.context.metrics.count('cache.handover_bytes', bytes, 'received');
    return bytes;
  }
}

function unitsOf(of: BlockSource, { start, end }: Span): Span[] {
  const units: Span[] = [];
  for (let from = start; from < end; from = (units.at(-1) as Span).end) units.push(unitAt(of, { start: from, end }));
  return units;
}
