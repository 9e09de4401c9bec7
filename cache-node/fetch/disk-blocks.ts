import type { Blocks, Pin } from '../../lib/blocks/blocks.ts';
import { type BlockSource, blockAt, blockKey } from '../../lib/blocks/layout.ts';
import { NO_BYTES } from '../../lib/memory/bytes.ts';
import { lengthOf, type Span } from '../../lib/s3/range.ts';
import type { Disk } from '../storage/disk/disk.ts';

/** How long a reader waits for memory. After that, it is better off going to the store. */
export const ROOM_PATIENCE_MS = 2000;

/**
 * Loads blocks from the disk into memory. Concurrent readers share one read. No promise here resolves to the bytes: a
 * promise that has waited moves to V8's old generation, and would keep them alive until a full collection.
 */
export class DiskBlocks {
  private readonly loads = new Map<string, Promise<void>>();
  private bytesUnderWay = 0;
  private readonly disk: Disk;
  private readonly blocks: Blocks;

  constructor(disk: Disk, blocks: Blocks) {
    this.disk = disk;
    this.blocks = blocks;
  }

  /** Loads the block at `offset`, and returns a pin that keeps it in memory. Undefined if the disk does not have it. */
  async load(source: BlockSource, offset: number): Promise<Pin | undefined> {
    const block = blockAt(source, offset);
    const key = blockKey(source, block);
    if (this.disk.index.find(key) === undefined) return undefined;
    const pin = this.blocks.pin(source);
    pin.move(block, true);
    if (!this.loads.has(key))
      this.loads.set(
        key,
        this.read(source, block, key).finally(() => this.loads.delete(key)),
      );
    await this.loads.get(key);
    return pin;
  }

  /** Counts the block against the cache if it can, so that misses which use up `blocks.room` do not delay hits. */
  private async read(source: BlockSource, block: Span, key: string): Promise<void> {
    const { blocks } = this;
    const length = lengthOf(block);
    const roomNeeded = blocks.canHoldForHits(this.bytesUnderWay + length) ? 0 : length;
    if (roomNeeded > 0 && !(await blocks.room.take(roomNeeded, ROOM_PATIENCE_MS))) return;
    this.bytesUnderWay += length - roomNeeded;
    const record = await this.disk.read(key);
    this.bytesUnderWay -= length - roomNeeded;
    if (record) {
      blocks.put(source, block.start, record.body, 'cache');
      record.body = NO_BYTES;
    }
    blocks.room.giveBack(roomNeeded);
  }
}
