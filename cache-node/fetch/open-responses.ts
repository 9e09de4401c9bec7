import { type Clock, every } from '../../lib/async/clock.ts';
import type { Blocks } from '../../lib/blocks/blocks.ts';
import { type BlockSource, blockAt, blockKey, cut } from '../../lib/blocks/layout.ts';
import type { Span } from '../../lib/s3/range.ts';
import type { PieceReader } from './piece-reader.ts';

/** A response of the store, and those of its bytes that nobody has asked for yet. */
export interface OpenResponse extends Span {
  reader: PieceReader;
  /** It has been unread for so long that the store may have closed it, so a failed read is not the store's fault. */
  hasIdled?: boolean;
}

/** Each open response holds a connection and its buffers. */
const MAX_OPEN = 256;
const CHECK_MS = 1000;

/**
 * Keeps the store's response to a metadata fetch open until readers ask for the blocks in its body. Closing it would
 * waste what the store has already sent, so it stays open, unread, for as long as a download pins its object.
 */
export class OpenResponses {
  private readonly byNextBlock = new Map<string, OpenResponse & { stopChecking(): void }>();
  private readonly blocks: Blocks;
  private readonly clock: Clock;

  constructor(blocks: Blocks, clock: Clock) {
    this.blocks = blocks;
    this.clock = clock;
  }

  /** Closes the response instead if it has no more bytes or too many are open. */
  keep(source: BlockSource, { reader, start, end, hasIdled = false }: OpenResponse): void {
    const key = start < end ? keyAt(source, start) : undefined;
    if (key === undefined || this.byNextBlock.size >= MAX_OPEN || this.byNextBlock.has(key)) {
      reader.close();
      return;
    }
    const stopChecking = every(this.clock, CHECK_MS, () => {
      open.hasIdled = true;
      if (!this.blocks.isPinned(source)) this.take(source, start)?.reader.close();
    });
    const open = { reader, start, end, hasIdled, stopChecking };
    this.byNextBlock.set(key, open);
  }

  /** Removes and returns the response whose next byte is at this offset, if there is one. */
  take(source: BlockSource, offset: number): OpenResponse | undefined {
    const key = keyAt(source, offset);
    const open = this.byNextBlock.get(key);
    this.byNextBlock.delete(key);
    open?.stopChecking();
    return open;
  }

  /** Whether the next byte of some open response lies in this span, which must be aligned to blocks. */
  goesOnIn(source: BlockSource, span: Span): boolean {
    return (
      this.byNextBlock.size > 0 &&
      [...cut(span, source.blockSize)].some((block) => this.byNextBlock.has(blockKey(source, block)))
    );
  }

  close(): void {
    for (const { reader, stopChecking } of this.byNextBlock.values()) {
      stopChecking();
      reader.close();
    }
    this.byNextBlock.clear();
  }
}

function keyAt(source: BlockSource, offset: number): string {
  return blockKey(source, blockAt(source, offset));
}
