import type { Clock } from '../../lib/async/clock.ts';
import type { Blocks } from '../../lib/blocks/blocks.ts';
import type { Piece } from '../../lib/blocks/contents.ts';
import { type BlockSource, blockAt, blockKey, pageAt } from '../../lib/blocks/layout.ts';
import type { Source, Supply } from '../../lib/blocks/load.ts';
import { ByteBudget } from '../../lib/memory/byte-budget.ts';
import { NO_BYTES } from '../../lib/memory/bytes.ts';
import { lengthOf, type Span } from '../../lib/s3/range.ts';
import type { Disk } from '../storage/disk/disk.ts';

/** The disk as a source of blocks, one at a time. It also gives those that only a pin keeps. */
export class FromDisk implements Source {
  readonly kind = 'disk';
  /** A block counts against the cache if it can, so that misses which use up `blocks.room` do not delay hits. */
  private readonly ofCache: ByteBudget;

  constructor(
    private readonly disk: Disk,
    private readonly blocks: Blocks,
    clock: Clock,
  ) {
    this.ofCache = new ByteBudget(Infinity, clock);
  }

  /** The block or the page that holds this byte, if the disk has either. */
  recordAt(of: BlockSource, offset: number): Span | undefined {
    return [blockAt(of, offset), pageAt(of, offset)].find((it) => this.disk.index.find(blockKey(of, it)) !== undefined);
  }

  supply(of: BlockSource, run: Span): Supply | undefined {
    const span = this.recordAt(of, run.start);
    if (!span) return undefined;
    const room = this.blocks.canKeepForHits(this.ofCache.used + lengthOf(span)) ? this.ofCache : this.blocks.room;
    return { start: span.start, end: span.end, room, read: () => this.read(blockKey(of, span)) };
  }

  private async read(key: string): Promise<Piece | undefined> {
    const record = await this.disk.read(key);
    if (!record) return undefined;
    const data = record.body;
    record.body = NO_BYTES;
    return { data, fetched: false };
  }
}
