import { SharedInterest, type Signal } from '../../lib/async/cancellation.ts';
import type { Blocks } from '../../lib/blocks/blocks.ts';
import { type BlockSource, blockAt, blockKey, SMALL_OBJECT_BYTES } from '../../lib/blocks/layout.ts';
import { type Bytes, unshared } from '../../lib/memory/bytes.ts';
import { lengthOf, type Span } from '../../lib/s3/range.ts';
import { Bypass } from '../outcome.ts';

/**
 * Part of a response body. `data` is emptied once it is written: a promise that waited long is in V8's old generation,
 * and would keep the bytes alive until a full collection. Those collections took half the time of a large hit.
 */
export interface Piece {
  data: Bytes;
  fetched: boolean;
}

/** A piece that has been requested. `cost` is the memory reserved for it, which is returned once it is written. */
export interface Pull extends Span {
  cost: number;
  piece: Promise<Piece | Bypass>;
}

/** A response that is taking pieces. */
export interface Taker {
  source: BlockSource;
  /** Cancelled when the response has ended, or its client has gone. */
  signal: Signal;
  /** Asks the node for bytes of one block. It never rejects. */
  ask(span: Span, cachedOnly: boolean, signal: Signal): Promise<Piece | Bypass>;
}

const GONE: Pull['piece'] = Promise.resolve(new Bypass('busy'));

/**
 * Brings the pieces of responses into this process, within the memory budget `blocks.room`. No response waits for
 * memory: when there is none, it continues in small pieces, whose total is bounded by the limit on requests.
 */
export class Pieces {
  readonly blocks: Blocks;
  /** Whether `blocks` belongs to the only node, which is in this process. Pieces then take no extra memory. */
  readonly isNode: boolean;
  /** Whole blocks that are being transferred from a node. Concurrent readers share one transfer. */
  private readonly transfers = new Map<string, { piece: Promise<Piece | Bypass>; interest: SharedInterest }>();

  constructor(blocks: Blocks, isNode: boolean) {
    this.blocks = blocks;
    this.isNode = isNode;
  }

  /** Undefined unless the piece is already here, is small, or fits in spare memory. `span` lies in one block. */
  pullIfCheap(taker: Taker, span: Span): Pull | undefined {
    const { blocks } = this;
    const { source, signal } = taker;
    const data = blocks.read(source, span);
    if (data) return free(span, Promise.resolve({ data, fetched: false }));
    if (this.isNode) return free(span, taker.ask(span, false, signal));
    if (lengthOf(span) === lengthOf(blockAt(source, span.start))) return this.transfer(taker, span);
    if (lengthOf(span) <= SMALL_OBJECT_BYTES) return small(taker, span);
    if (!blocks.room.takeSpare(lengthOf(span))) return undefined;
    return { ...span, cost: lengthOf(span), piece: taker.ask(span, false, signal).then(ownBytes) };
  }

  /** Gets the piece that a client is waiting for. The result may cover only the start of `span`. */
  async pull(taker: Taker, span: Span): Promise<Pull> {
    const cheap = this.pullIfCheap(taker, span);
    if (cheap) return cheap;
    // Use the reserve only for bytes that a node has cached, so that a store that hangs cannot slow hits down.
    const { room } = this.blocks;
    if (room.tryTake(lengthOf(span))) {
      const piece = ownBytes(await taker.ask(span, true, taker.signal));
      if (!(piece instanceof Bypass)) return { ...span, cost: lengthOf(span), piece: Promise.resolve(piece) };
      room.giveBack(lengthOf(span));
    }
    return small(taker, { start: span.start, end: Math.min(span.end, span.start + SMALL_OBJECT_BYTES) });
  }

  finish({ cost }: Pull): void {
    if (cost > 0) this.blocks.room.giveBack(cost);
  }

  private transfer(taker: Taker, block: Span): Pull | undefined {
    const key = blockKey(taker.source, block);
    let transfer = this.transfers.get(key);
    if (!transfer) {
      if (!this.blocks.room.takeSpare(lengthOf(block))) return undefined;
      const begun = { interest: new SharedInterest(), piece: GONE };
      const forget = (): void => {
        if (this.transfers.get(key) === begun) this.transfers.delete(key);
        // A Map's old tables keep deleted entries alive until a full collection, so let go of the bytes here.
        begun.piece = GONE;
      };
      begun.interest.onCancel(forget);
      begun.piece = taker.ask(block, false, begun.interest).then((arrived) => {
        forget();
        return this.keep(taker.source, block, arrived);
      });
      transfer = begun;
      this.transfers.set(key, transfer);
    }
    return free(
      block,
      transfer.interest.wait(transfer.piece, taker.signal).then(ownBox, () => new Bypass('busy')),
    );
  }

  /** Caches a block that has arrived and returns its reserved memory. The readers' pins keep it from now on. */
  private keep(source: BlockSource, block: Span, arrived: Piece | Bypass): Piece | Bypass {
    const piece = ownBytes(arrived);
    if (!(piece instanceof Bypass)) {
      // One buffer is cheaper to keep and to send again.
      if (this.blocks.keepsAny) piece.data = unshared(piece.data);
      this.blocks.put(source, block.start, piece.data, 'cache');
      this.blocks.read(source, block);
    }
    this.blocks.room.giveBack(lengthOf(block));
    return piece;
  }
}

function free({ start, end }: Span, piece: Pull['piece']): Pull {
  return { start, end, cost: 0, piece };
}

function small(taker: Taker, span: Span): Pull {
  return free(span, taker.ask(span, false, taker.signal).then(ownBytes));
}

/** Copies a small piece, which would keep its whole network buffer alive. For a large one the waste is minor. */
function ownBytes(piece: Piece | Bypass): Piece | Bypass {
  if (!(piece instanceof Bypass) && piece.data.length <= SMALL_OBJECT_BYTES) piece.data = unshared(piece.data);
  return piece;
}

function ownBox(piece: Piece | Bypass): Piece | Bypass {
  return piece instanceof Bypass ? piece : { data: piece.data, fetched: piece.fetched };
}
