import { randomUUID } from 'node:crypto';
import { Cancellation, type Signal, throwIfCancelled } from '../../lib/async/cancellation.ts';
import { type Clock, every } from '../../lib/async/clock.ts';
import type { Blocks } from '../../lib/blocks/blocks.ts';
import { type Contents, type Handle, type Piece, Trouble } from '../../lib/blocks/contents.ts';
import { type BlockSource, blockAt, PAGE_BYTES, pieceOf, stripeEnd } from '../../lib/blocks/layout.ts';
import type { Source, Supply } from '../../lib/blocks/load.ts';
import { Loads } from '../../lib/blocks/loads.ts';
import type { Pin } from '../../lib/blocks/pin.ts';
import { gapsIn, includes, runsOf } from '../../lib/blocks/runs.ts';
import { askForBlocks, troubleOf } from '../../lib/fleet/ask-for-blocks.ts';
import { type Peer, PIN_LIFE_MS } from '../../lib/fleet/peer.ts';
import { Placement } from '../../lib/fleet/placement.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import { unshared } from '../../lib/memory/bytes.ts';
import { lengthOf, type Span } from '../../lib/s3/range.ts';

/** How many blocks are taken from the nodes ahead of the client, while there is memory to spare. */
const BLOCKS_AHEAD = 8;
const RENEWALS_PER_LIFE = 3;

interface Parts {
  view: FleetView;
  copies: Blocks;
  loads: Loads;
  clock: Clock;
}

/** The contents on a fleet's nodes. Whole blocks pass through `copies`, which keeps the hot ones. */
export function remoteContents(view: FleetView, copies: Blocks, clock: Clock): Contents {
  const parts = { view, copies, loads: new Loads(copies, clock), clock };
  return {
    get inUse(): Contents['inUse'] {
      return copies.inUse;
    },
    open: (source, span, signal): Handle => new RemoteHandle(parts, source, span, signal),
  };
}

/** It never waits for memory. When there is none it goes on in pages, whose total the limit on requests bounds. */
class RemoteHandle implements Handle, Source {
  readonly kind = 'node';
  /** The first bytes that have not been passed, given out, taken from a node, and fetched by the nodes. */
  private passed: number;
  private offset: number;
  private taken: number;
  private horizon: number;
  private cached: Span[] = [];
  private isHit = true;
  private isOverwritten = false;
  private early: Piece | undefined;
  /** The memory of the piece that was given out last, unless `copies` counts it. */
  private borrowed = 0;
  private readonly pin: Pin;
  private nodePin: { id: string; stopRenewing(): void } | undefined;
  private knownPlacement: Placement | undefined;

  constructor(
    private readonly parts: Parts,
    private readonly source: BlockSource,
    private readonly span: Span,
    private readonly signal: Signal | undefined,
  ) {
    this.passed = this.offset = this.taken = this.horizon = span.start;
    this.pin = parts.copies.pin(source);
  }

  async survey(cachedOnly: boolean): Promise<Span[] | Trouble> {
    const { span } = this;
    // The owner keeps what it is fetching only if it is asked for it.
    if (this.source.atOwner) this.parts.copies.dropIn(this.source, this.source.atOwner);
    const copied = this.pin.survey(span);
    if (gapsIn(span, copied).length === 0) return copied;
    // One piece needs no pin on its node, so asking for it outright saves a round trip.
    if (pieceOf(this.source, span).end === span.end && !cachedOnly) {
      const piece = await this.next();
      if (piece instanceof Trouble) return piece;
      this.early = piece;
      if (this.offset === span.end) return piece.fetched ? [] : [span];
    }
    const onNodes = await this.pinOnNodes().catch(troubleOf);
    if (onNodes instanceof Trouble) return onNodes;
    this.cached = this.early?.fetched ? [] : runsOf(copied.concat(onNodes));
    this.isHit = gapsIn(span, this.cached).length === 0;
    if (this.isHit) this.horizon = span.end;
    else void this.movePin(this.placement.peers);
    return this.cached;
  }

  async fetch(run: Span): Promise<Trouble | undefined> {
    const { source, signal } = this;
    this.horizon = run.end;
    const shares = this.placement.sharesOf({ start: Math.max(run.start, this.offset), end: run.end });
    const answers = shares.map(({ peer, start, end }) => {
      void this.movePin([peer]);
      const stripe = { start, end: Math.min(end, stripeEnd(start, source.blockSize)) };
      return askForBlocks(peer, source, stripe, { action: 'prepare', aheadEnd: end }, signal);
    });
    return (await Promise.all(answers)).find((answer) => answer instanceof Trouble);
  }

  async next(): Promise<Piece | Trouble> {
    const { source, early } = this;
    this.early = undefined;
    if (early) return early;
    this.pass();
    const span = pieceOf(source, { start: this.offset, end: this.span.end });
    const data = this.parts.copies.read(source, span);
    const isComing = !data && this.take(span);
    this.takeAhead(span.end);
    let piece: Piece | Trouble;
    if (data) piece = { data, fetched: false };
    else if (isComing) piece = await this.parts.loads.read(source, span, [this], this.signal);
    else piece = await this.borrow(span);
    throwIfCancelled(this.signal);
    if (!(piece instanceof Trouble)) this.offset += piece.data.length;
    return piece;
  }

  close(): void {
    this.giveBack();
    this.pin.release();
    this.nodePin?.stopRenewing();
    if (this.nodePin) void this.movePin(this.placement.peers, { start: 0, end: 0 });
  }

  /** For `loads`, which shares each block among all the handles that want it. */
  supply(_: BlockSource, { start, end }: Span): Supply {
    const { copies } = this.parts;
    const unwanted = new Cancellation();
    // One buffer is cheaper to keep and to send again.
    const read = (block: Span): Promise<Piece | Trouble> => this.ask(block, false, unwanted, copies.keepsAny);
    return { start, end, room: copies.room, read, close: () => unwanted.cancel() };
  }

  private get placement(): Placement {
    this.knownPlacement ??= new Placement(this.parts.view, this.source, this.span);
    return this.knownPlacement;
  }

  /** Has a whole block brought here if memory can be spared for it, and returns whether it is on its way. */
  private take(span: Span): boolean {
    const { copies, loads } = this.parts;
    if (lengthOf(span) < lengthOf(blockAt(this.source, span.start))) return false;
    if (copies.room.spare < lengthOf(span) && !loads.bringing(this.source, span.start, [this])) return false;
    this.taken = Math.max(this.taken, span.end);
    this.pin.move({ start: this.passed, end: this.taken });
    if (gapsIn(span, copies.runsInMemory(this.source, span)).length > 0) loads.claim(this.source, span, [this]);
    return true;
  }

  private takeAhead(from: number): void {
    const end = this.nodePin ? Math.min(this.span.end, from + (BLOCKS_AHEAD - 1) * this.source.blockSize) : from;
    for (let start = Math.max(from, this.taken); start < end; start = this.taken) {
      const block = pieceOf(this.source, { start, end: this.span.end });
      const isReady =
        block.end <= this.horizon || (includes(this.cached, start) && includes(this.cached, block.end - 1));
      if (!isReady || !this.take(block)) return;
    }
  }

  /** Gets a part of a block, or a block for which no memory is spare. The piece may be only the start of the span. */
  private async borrow(span: Span): Promise<Piece | Trouble> {
    const { room } = this.parts.copies;
    const length = lengthOf(span);
    const isSpare = length <= room.spare;
    if (length > PAGE_BYTES && room.tryTake(length)) {
      this.borrowed = length;
      // The reserve is only for bytes that a node has cached, so that a store that hangs cannot slow hits down.
      const piece = await this.ask(span, !isSpare, this.signal);
      if (isSpare || !(piece instanceof Trouble)) return piece;
      this.giveBack();
    }
    return this.ask({ start: span.start, end: Math.min(span.end, span.start + PAGE_BYTES) }, false, this.signal);
  }

  private async ask(span: Span, cachedOnly: boolean, signal?: Signal, joins = false): Promise<Piece | Trouble> {
    const { source, placement } = this;
    const terms = { action: 'send', aheadEnd: this.nodePin ? this.horizon : this.span.end, cachedOnly } as const;
    const { isOverwritten } = this;
    const peer = placement.peerAt(isOverwritten ? 0 : span.start);
    if (isOverwritten) await this.movePin([peer]);
    const piece = await askForBlocks(peer, source, span, terms, signal);
    // The owner may still have the response open that brought the head, and that holds the old content.
    const hasChanged = piece instanceof Trouble && piece.reason === 'changed';
    if (hasChanged && !isOverwritten && source.atOwner && this.passed > this.span.start) {
      this.isOverwritten = true;
      return this.ask(span, cachedOnly, signal, joins);
    }
    // A small piece would keep its whole network buffer alive. For a large one the waste is minor.
    if (!(piece instanceof Trouble) && (joins || piece.data.length <= PAGE_BYTES)) piece.data = unshared(piece.data);
    return piece;
  }

  private pass(): void {
    const before = this.passed;
    this.giveBack();
    this.passed = this.offset;
    if (before === this.passed || this.passed % this.source.blockSize !== 0) return;
    this.pin.move({ start: this.passed, end: this.taken });
    if (this.nodePin) void this.movePin([this.placement.peerAt(before)]);
  }

  private giveBack(): void {
    if (this.borrowed > 0) this.parts.copies.room.giveBack(this.borrowed);
    this.borrowed = 0;
  }

  /** Returns the runs that the nodes have, and will keep. */
  private async pinOnNodes(): Promise<Span[]> {
    const { placement } = this;
    const renew = (): void => void this.movePin(placement.peers);
    const id = randomUUID();
    this.nodePin = { id, stopRenewing: every(this.parts.clock, PIN_LIFE_MS / RENEWALS_PER_LIFE, renew) };
    const surveys = await Promise.all(placement.peers.map((peer) => placement.survey(peer, id)));
    return surveys.flatMap(({ cached }) => cached);
  }

  /** Best effort: a node that misses this keeps too much until the next renewal, or has to fetch a block again. */
  private async movePin(peers: readonly (Peer | undefined)[], window?: Span): Promise<void> {
    if (!this.nodePin) return;
    const span = window ?? { start: this.passed, end: Math.max(this.horizon, this.passed + 1) };
    const request = this.placement.pinRequest(this.nodePin.id, span, this.isHit);
    await Promise.allSettled(peers.map((peer) => peer?.pin(request)));
  }
}
