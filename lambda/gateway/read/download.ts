import type { ByteBudget } from '../../../lib/byte-budget.ts';
import { NO_BYTES } from '../../../lib/bytes.ts';
import type { Context } from '../../../lib/context.ts';
import {
  align,
  BLOCKS_PER_STRIPE,
  blockKey,
  cut,
  SMALL_OBJECT_BYTES,
  sliceBlock,
  stripeAt,
} from '../../../lib/fleet/layout.ts';
import { type BlocksReply, type BlocksRequest, type Head, PeerError } from '../../../lib/fleet/peer.ts';
import type { FleetView } from '../../../lib/fleet/view.ts';
import type { WriteChunk } from '../../../lib/http/message.ts';
import { type ContentSource, fetchSpan } from '../../../lib/s3/content.ts';
import { lengthOf, type Span } from '../../../lib/s3/range.ts';
import { Bypass } from '../outcome.ts';
import type { LocalCopies } from './local-copies.ts';

export interface DownloadContext extends Context {
  view: FleetView;
  local: LocalCopies | undefined;
  /** For the blocks that responses hold while their clients take them. */
  budget: ByteBudget;
}

/**
 * Bytes in a box that is emptied once they are written. A promise that waited long counts as old to the collector, and
 * would keep its bytes until a full collection even when it is garbage. Those took half the time of a large hit.
 */
type Piece = Pick<BlocksReply, 'data'>;

/** A piece that has been asked for. Its bytes count against the budget until it has been written. */
interface Pull {
  span: Span;
  piece: Promise<Piece | Bypass>;
}

/** Stripes that nodes fetch ahead of the client. They start together, so that a change shows before the first byte. */
const STRIPES_AHEAD = 4;
/** Pieces on their way to the front end ahead of the client, while the budget has room to spare. */
const PIECES_AHEAD = 8;
/** A response that would wait longer for memory goes on straight from S3, which takes next to none. */
const BUDGET_PATIENCE_MS = 3000;

/** The body of one response, put together from blocks. Every piece is of one content, whichever way it comes. */
export class Download {
  /** Whether some byte has to come from S3. */
  fetched = false;
  private readonly pulls: Pull[] = [];
  private readonly stripes: Span[];
  private preparedStripes = 0;
  /** The first byte that has not been asked for. */
  private unasked: number;
  private readonly context: DownloadContext;
  private readonly source: ContentSource;
  private readonly head: Head;
  private readonly span: Span;

  constructor(context: DownloadContext, source: ContentSource, head: Head, span: Span) {
    this.context = context;
    this.source = source;
    this.head = head;
    this.span = span;
    this.unasked = span.start;
    this.stripes = [...cut(span, head.blockSize * BLOCKS_PER_STRIPE)];
  }

  /** Gets the first piece, and learns whether the others can be had. After a Bypass, `send` must not be called. */
  async start(): Promise<Bypass | undefined> {
    if (this.pieceAt(this.span.start).end < this.span.end) {
      this.preparedStripes = STRIPES_AHEAD;
      const looks = this.stripes.map((stripe, i) => this.lookAt(stripe, i < STRIPES_AHEAD ? 'prepare' : 'probe'));
      const obstacle = (await Promise.all(looks)).find((look) => look !== undefined);
      if (obstacle) return obstacle;
    }
    const first = await this.nextPiece();
    if (!(first instanceof Bypass)) return undefined;
    this.dropPulls();
    return first;
  }

  /** Calls `onChanged` if S3 turns out to have other content by now. */
  async send(write: WriteChunk, onChanged: () => Promise<void>): Promise<void> {
    let offset = this.span.start;
    try {
      while (offset < this.span.end) {
        this.prepareAhead(offset);
        const piece = await this.nextPiece();
        if (piece instanceof Bypass) break;
        await write(piece.data);
        offset += piece.data.length;
        piece.data = NO_BYTES;
        this.giveBack(this.pulls.shift() as Pull);
      }
    } finally {
      this.dropPulls();
    }
    if (offset < this.span.end) await this.finishFromStore({ start: offset, end: this.span.end }, write, onChanged);
  }

  private async nextPiece(): Promise<Piece | Bypass> {
    const { budget } = this.context;
    if (this.pulls.length === 0) {
      const span = this.pieceAt(this.unasked);
      if (costOf(span) > 0 && !(await budget.take(costOf(span), BUDGET_PATIENCE_MS))) return new Bypass('busy');
      this.pull(span);
    }
    while (this.pulls.length < PIECES_AHEAD && this.unasked < this.span.end) {
      const span = this.pieceAt(this.unasked);
      if (!budget.takeSpare(costOf(span))) break;
      this.pull(span);
    }
    return (this.pulls[0] as Pull).piece;
  }

  private pull(span: Span): void {
    this.unasked = span.end;
    this.pulls.push({ span, piece: this.getPiece(span).catch(toBypass) });
  }

  private async getPiece(span: Span): Promise<Piece> {
    const { local } = this.context;
    if (!local) return this.ask(span, 'send');
    const block = align(span, this.head.blockSize, this.source.content.size);
    const key = blockKey(this.source, block);
    const copy = local.block(key);
    if (copy) return { data: sliceBlock(copy, block, span) };
    if (lengthOf(span) < lengthOf(block)) return this.ask(span, 'send');
    return { data: await local.loadBlock(key, async () => (await this.ask(span, 'send')).data) };
  }

  /** Asks a stripe's node about the blocks that we lack, if we lack any. */
  private async lookAt(stripe: Span, action: 'prepare' | 'probe'): Promise<Bypass | undefined> {
    const { blockSize, content } = this.head;
    const lacking = [...cut(align(stripe, blockSize, content.size), blockSize)].filter(
      (block) => !this.context.local?.hasBlock(blockKey(this.source, block)),
    );
    const [first, last] = [lacking[0], lacking.at(-1)];
    if (!first || !last) return undefined;
    return this.ask({ start: first.start, end: last.end }, action).then(() => undefined, toBypass);
  }

  private prepareAhead(offset: number): void {
    const { blockSize } = this.head;
    const reached = stripeAt(offset, blockSize) - stripeAt(this.span.start, blockSize);
    const next = this.stripes[this.preparedStripes];
    if (!next || this.stripes.length === 1 || this.preparedStripes >= reached + STRIPES_AHEAD) return;
    this.preparedStripes++;
    void this.lookAt(next, 'prepare');
  }

  private async ask(span: Span, action: BlocksRequest['action']): Promise<Piece> {
    const { blockSize } = this.head;
    const peer = this.context.view.peerFor(this.source.name, stripeAt(span.start, blockSize));
    if (!peer) throw new Bypass('unreachable');
    const { name, versionId, content } = this.source;
    const reply = await peer.blocks({ name, versionId, content, start: span.start, end: span.end, action, blockSize });
    const { status, missing, data } = reply;
    if (status === 'changed' || status === 'busy') throw new Bypass(status);
    if (status !== 'ok' || (action === 'send' && data.length !== lengthOf(span))) throw new Bypass('fetch-failed');
    if (missing > 0) this.fetched = true;
    return reply;
  }

  /** Bytes have gone out, so the rest is of the same content or does not come at all. */
  private async finishFromStore(rest: Span, write: WriteChunk, onChanged: () => Promise<void>): Promise<void> {
    const { upstream, metrics, log } = this.context;
    let clientHasGone = false;
    try {
      let answer = await fetchSpan(upstream, this.source, rest);
      const versionId = this.head.headers['x-amz-version-id'];
      if (answer === 'changed') await onChanged();
      if (answer === 'changed' && versionId) answer = await fetchSpan(upstream, { ...this.source, versionId }, rest);
      if (typeof answer === 'string')
        throw new Error(answer === 'changed' ? 'The object changed' : 'The store refused');
      let written = 0;
      for await (const chunk of answer.body) {
        written += chunk.length;
        if (written > lengthOf(rest)) break;
        clientHasGone = true;
        await write(chunk);
        clientHasGone = false;
      }
      if (written !== lengthOf(rest)) throw new Error('The store sent the wrong number of bytes');
    } catch (error) {
      if (clientHasGone) throw error;
      metrics.count('cache.cut_response');
      log.warn({ object: this.source.name, error }, 'A response was cut');
      throw error;
    }
  }

  private pieceAt(start: number): Span {
    const { blockSize } = this.head;
    return { start, end: Math.min(this.span.end, start - (start % blockSize) + blockSize) };
  }

  private giveBack({ span }: Pull): void {
    this.context.budget.giveBack(costOf(span));
  }

  private dropPulls(): void {
    for (const pull of this.pulls.splice(0)) void pull.piece.then(() => this.giveBack(pull));
  }
}

/** A small piece is free, like a small object: the limit on requests bounds those, and they never queue. */
function costOf(span: Span): number {
  return lengthOf(span) > SMALL_OBJECT_BYTES ? lengthOf(span) : 0;
}

/** Whatever goes wrong with the fleet, the store can still answer. */
function toBypass(error: unknown): Bypass {
  return error instanceof Bypass ? error : new Bypass(error instanceof PeerError ? 'unreachable' : 'fetch-failed');
}
