import { Cancellation, type Signal } from '../../lib/async/cancellation.ts';
import type { Pin } from '../../lib/blocks/blocks.ts';
import { BLOCKS_PER_STRIPE, type BlockSource, blockAt, READ_AHEAD_BLOCKS, stripeEnd } from '../../lib/blocks/layout.ts';
import { type BlocksRequest, PeerError } from '../../lib/fleet/peer.ts';
import { Placement } from '../../lib/fleet/placement.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import type { WriteChunk } from '../../lib/http/message.ts';
import { NO_BYTES } from '../../lib/memory/bytes.ts';
import { joinAdjacent, lengthOf, overlap, type Span } from '../../lib/s3/range.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { Bypass } from '../outcome.ts';
import { NodePins } from './node-pins.ts';
import type { Piece, Pieces, Pull, Taker } from './pieces.ts';

export interface DownloadContext extends Context {
  view: FleetView;
  pieces: Pieces;
}

/** What a read may do. */
export interface ReadTerms {
  signal: Signal | undefined;
  /** All slots for misses are taken, so the read must not wait for the store. */
  cachedOnly: boolean;
  /** The store has failed this read, so expired metadata is acceptable (stale-if-error). */
  lastKnown: boolean;
}

/** How many pieces are requested from nodes ahead of the client, while there is memory to spare. */
const PIECES_AHEAD = 8;

/**
 * The body of one response, put together from blocks. A hit pins all its blocks before its first byte, so that none is
 * evicted. A miss has nodes fetch one stripe (8 blocks), reads further ahead as the client takes bytes, and pins only
 * what it has asked for.
 */
export class Download implements Taker {
  readonly source: BlockSource;
  readonly signal = new Cancellation();
  /** Whether some byte has to come from the store. */
  fetched = false;
  /** The first byte that has not been written. */
  offset: number;
  private readonly pulls: Pull[] = [];
  /** `unpulled` is the first byte not yet requested. `horizon` is the first that nodes were not asked to have ready. */
  private unpulled: number;
  private horizon: number;
  /** What the cache had when the response began. */
  private cached: Span[] = [];
  private isAllHere = false;
  private readonly localPin: Pin;
  private nodePins: NodePins | undefined;
  private knownPlacement: Placement | undefined;
  private readonly context: DownloadContext;
  private stopListening: (() => void) | undefined;
  private readonly span: Span;

  constructor(context: DownloadContext, source: BlockSource, span: Span) {
    this.context = context;
    this.source = source;
    this.span = span;
    this.offset = this.unpulled = span.start;
    this.horizon = span.end;
    this.localPin = context.pieces.blocks.pin(source);
  }

  /** How many of the bytes written so far came from the cache. */
  get bytesFromCache(): number {
    const written = { start: this.span.start, end: this.offset };
    return this.cached.reduce((sum, run) => sum + overlap(run, written), 0);
  }

  /** Gets the first piece, and checks that the rest is available. After a Bypass, `send` must not be called. */
  async start({ signal, cachedOnly }: ReadTerms): Promise<Bypass | undefined> {
    const { span } = this;
    this.cached = this.context.pieces.blocks.runsIn(this.source, span);
    this.isAllHere = this.firstGap() === undefined;
    if (this.isAllHere) {
      this.pinHere();
      if (this.context.pieces.blocks.isInMemory(this.source, span)) return undefined;
    }
    this.stopListening = signal?.onCancel(() => this.signal.cancel());
    const lookAhead = (): Promise<Bypass | undefined> => this.lookAhead(cachedOnly).catch(toBypass);
    const skipsPins = this.pieceAt(span.start).end === span.end && !cachedOnly;
    let first = (skipsPins ? undefined : await lookAhead()) ?? (await this.nextPiece());
    // When memory is short, even one block comes in several pieces. Pin it, or a write could drop it between them.
    if (skipsPins && !(first instanceof Bypass) && this.unpulled < span.end) first = (await lookAhead()) ?? first;
    if (first instanceof Bypass) {
      this.end();
      return first;
    }
    this.fetched ||= first.fetched;
    if (!this.fetched) this.cached = [span];
    return undefined;
  }

  /** Writes as much as the cache can deliver. If that is not everything, `offset` says where it stopped. */
  async send(write: WriteChunk): Promise<void> {
    try {
      while (this.offset < this.span.end) {
        const piece = await this.nextPiece();
        if (piece instanceof Bypass) return;
        await write(piece.data);
        piece.data = NO_BYTES;
        this.advance(this.pulls.shift() as Pull);
      }
    } finally {
      this.end();
    }
  }

  async ask(
    span: Span,
    cachedOnly: boolean,
    signal: Signal,
    action: BlocksRequest['action'] = 'send',
  ): Promise<Piece | Bypass> {
    const { name, versionId, content, blockSize, requesterPays = false } = this.source;
    const [{ start, end }, aheadEnd] = [span, this.horizon];
    const request = { name, versionId, content, blockSize, requesterPays, start, end, action, aheadEnd, cachedOnly };
    try {
      const reply = await this.placement.peerAt(start)?.blocks(request, signal);
      if (!reply) return new Bypass('unreachable');
      const { status, missing, data } = reply;
      if (status === 'changed' || status === 'busy') return new Bypass(status);
      if (status !== 'ok' || (action === 'send' && data.length !== lengthOf(span)))
        return new Bypass('fetch-failed', reply.storeError);
      reply.data = NO_BYTES;
      return { data, fetched: missing > 0 };
    } catch (error) {
      return toBypass(error);
    }
  }

  private get placement(): Placement {
    this.knownPlacement ??= new Placement(this.context.view, this.source, this.span);
    return this.knownPlacement;
  }

  /**
   * Finds the missing blocks and starts fetching them. If the object has changed, learning that before the first byte
   * avoids cutting the response short.
   */
  private async lookAhead(cachedOnly: boolean): Promise<Bypass | undefined> {
    const { span, source, context } = this;
    if (!context.pieces.isNode) {
      this.nodePins = new NodePins(this.placement, span, context.clock);
      this.cached = joinAdjacent((await this.nodePins.survey()).sort((a, b) => a.start - b.start));
    }
    const gap = this.firstGap();
    if (gap === undefined) return undefined;
    if (cachedOnly) return new Bypass('busy');
    this.fetched = true;
    this.horizon = span.start;
    this.nodePins?.move({ start: span.start, end: span.start + 1 }, false);
    const isNear = gap < stripeEnd(span.start, source.blockSize) + this.maxAhead;
    return (await Promise.all(this.prepareThrough(isNear ? gap : span.start))).find((look) => look !== undefined);
  }

  private get maxAhead(): number {
    return (READ_AHEAD_BLOCKS - BLOCKS_PER_STRIPE) * this.source.blockSize;
  }

  private firstGap(): number | undefined {
    const [run] = this.cached;
    if (!run || run.start > this.span.start) return this.span.start;
    return run.end < this.span.end ? run.end : undefined;
  }

  /** Has the nodes fetch every stripe up to the one that holds `offset`. */
  private prepareThrough(offset: number): Promise<Bypass | undefined>[] {
    const looks = [];
    while (this.horizon <= offset && this.horizon < this.span.end) {
      const start = this.horizon;
      this.horizon = Math.min(this.span.end, stripeEnd(start, this.source.blockSize));
      this.pinHere();
      this.pinOnNodes(start);
      const look = this.ask({ start, end: this.horizon }, false, this.signal, 'prepare');
      looks.push(look.then((reply) => (reply instanceof Bypass ? reply : undefined)));
    }
    return looks;
  }

  private async nextPiece(): Promise<Piece | Bypass> {
    const { pieces } = this.context;
    if (this.pulls.length === 0) this.add(await pieces.pull(this, this.pieceAt(this.unpulled)));
    while (!this.isAllHere && !pieces.isNode && this.pulls.length < PIECES_AHEAD && this.unpulled < this.horizon) {
      const pull = pieces.pullIfCheap(this, this.pieceAt(this.unpulled));
      if (!pull) break;
      this.add(pull);
    }
    return (this.pulls[0] as Pull).piece;
  }

  private add(pull: Pull): void {
    this.pulls.push(pull);
    this.unpulled = pull.end;
    this.pinHere();
  }

  private advance(written: Pull): void {
    this.context.pieces.finish(written);
    this.offset = written.end;
    if (this.offset === this.span.end || this.offset % this.source.blockSize !== 0) return;
    this.pinHere();
    this.pinOnNodes(written.start);
    // Read ahead by only half of what the client has taken: the first few MiB may just be in socket buffers.
    void this.prepareThrough(this.offset + Math.min(this.maxAhead, (this.offset - this.span.start) / 2));
  }

  private pinHere(): void {
    const end = this.isAllHere || this.context.pieces.isNode ? this.horizon : this.unpulled;
    this.localPin.move({ start: this.offset, end }, this.isAllHere);
  }

  private pinOnNodes(concerning: number): void {
    this.nodePins?.move({ start: this.offset, end: this.horizon }, !this.fetched, concerning);
  }

  private pieceAt(start: number): Span {
    return { start, end: Math.min(this.span.end, blockAt(this.source, start).end) };
  }

  private end(): void {
    this.stopListening?.();
    this.signal.cancel();
    this.localPin.release();
    this.nodePins?.release();
    for (const pull of this.pulls.splice(0)) void pull.piece.then(() => this.context.pieces.finish(pull));
  }
}

/** Whatever goes wrong with the fleet, the store can still answer. */
function toBypass(error: unknown): Bypass {
  return new Bypass(error instanceof PeerError ? 'unreachable' : 'fetch-failed');
}
