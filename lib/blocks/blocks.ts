import type { Clock } from '../async/clock.ts';
import { ownTurn, Pace } from '../async/pace.ts';
import type { Cache, RemovalCause } from '../cache/index.ts';
import { ByteBudget } from '../memory/byte-budget.ts';
import { type Bytes, partsOf, Rope } from '../memory/bytes.ts';
import { giveBack, withhold } from '../memory/recycling.ts';
import type { Content, ContentSource } from '../s3/content.ts';
import { lengthOf, type Span } from '../s3/range.ts';
import type { Piece } from './contents.ts';
import { type BlockSource, blockKey, isUnit, sameBlocks, sameLayout } from './layout.ts';
import { Pin } from './pin.ts';
import { gapsIn, runsOf } from './runs.ts';
import { type Block, Shelf } from './shelf.ts';

/** A slower and larger place for the same blocks: a node's disk. */
export interface LowerTier {
  has(key: string): boolean;
  hasBlocksOf(name: string): boolean;
  /** The blocks that overlap the span, in any order. */
  blocksIn(source: BlockSource, span: Span): Span[];
  /** Keeps what the pin keeps, until the returned function is called. */
  pin(source: ContentSource, pin: Pin): () => void;
  /** Resolves when the block has been taken or skipped. It does nothing with a block that it has. */
  putBlock(key: string, data: Bytes): Promise<void>;
  touch(key: string): void;
  drop(name: string, only?: ContentSource): boolean;
}

type BlockCache = Pick<Cache<string, Block>, 'set' | 'adopt' | 'delete' | 'resize'> & { get(key: string): unknown };

/** A larger cache serves more downloads at once, so `room` grows with it. The allocator has this much to spare. */
const ROOM_PER_CACHED_BYTE = 1 / 8;

/**
 * The blocks in one process. The cache decides which stay, and pins keep others for as long as responses need them.
 * Each block's memory is counted once:
 *
 * A cached block counts against the cache, however many responses use it.
 *
 * A block that is evicted or dropped after a response was promised it still counts against the cache, which shrinks by
 * that much. So a hit is never cut short.
 *
 * A block that is being fetched, or is evicted while a miss needs it, counts against `room`, the budget for bytes in
 * flight. When that runs low, misses read less ahead. If slow clients make misses keep more than half of
 * `inFlightBytes`, the cache shrinks by the excess too.
 */
export class Blocks {
  readonly room: ByteBudget;
  private readonly shelves = new Map<string, Shelf[]>();
  private readonly keptFor = { hits: 0, misses: 0 };
  private readonly freeForMisses: number;
  private pinCount = 0;

  /** The cache's `onRemove` must call `removed`. */
  constructor(
    private readonly cache: BlockCache,
    private cacheBytes: number,
    private readonly inFlightBytes: number,
    clock: Clock,
    readonly below?: LowerTier,
  ) {
    this.freeForMisses = inFlightBytes / 2;
    this.room = new ByteBudget(0, clock);
    this.fitRoom(cacheBytes);
  }

  /** What responses and fetches take up now. All of it is zero in a process that is idle. */
  get inUse(): { pins: number; bytes: number } {
    return { pins: this.pinCount, bytes: this.room.used + this.keptFor.hits };
  }

  get keepsAny(): boolean {
    return this.cacheBytes > 0;
  }

  /** For a new budget. `resize` is for the part of it that the cache may use now. */
  fitRoom(budgetBytes: number): void {
    this.room.capacity = this.inFlightBytes + budgetBytes * ROOM_PER_CACHED_BYTE;
  }

  resize(cacheBytes: number): void {
    this.cacheBytes = cacheBytes;
    this.fitCache();
  }

  /** Whether `bytes` more can be pinned for hits. Such blocks may take up to half of the cache's budget. */
  canKeepForHits(bytes: number): boolean {
    return this.keptFor.hits + bytes <= this.cacheBytes / 2;
  }

  hasAnyOf(name: string): boolean {
    return this.shelves.get(name)?.some((shelf) => shelf.hasBlocks) || (this.below?.hasBlocksOf(name) ?? false);
  }

  pinsOf(source: BlockSource): Pin[] {
    return [...(this.shelfOf(source)?.pins ?? [])];
  }

  /** Whether a block in the span is out of the cache and kept only for a miss, so that it counts against `room`. */
  keepsForMisses(source: BlockSource, span: Span): boolean {
    return (this.shelfOf(source)?.blocksIn(span) ?? []).some(({ kept }) => kept?.forHit === false);
  }

  runsInMemory(source: BlockSource, span: Span): Span[] {
    const blocks = this.shelfOf(source)?.within(span) ?? [];
    // Block by block first, since one sort of all the pages of a large object would take long.
    return blocks.length === 1 ? runsOf(blocks[0] as Block[]) : runsOf(blocks.flatMap((pages) => runsOf(pages)));
  }

  /** The cached runs that overlap the span. The time taken depends on what is cached, not on the span. */
  runsIn(source: BlockSource, span: Span): Span[] {
    const inMemory = this.runsInMemory(source, span);
    if (!this.below || gapsIn(span, inMemory).length === 0) return inMemory;
    return runsOf(inMemory.concat(this.below.blocksIn(source, span)));
  }

  /** The bytes of a span within one block, if all of them are in memory. They last only while a pin has them in its window. */
  read(source: BlockSource, span: Span): Bytes | undefined {
    const blocks = this.shelfOf(source)?.covering(span);
    if (!blocks) return undefined;
    if (blocks.length === 1) return this.use(blocks[0] as Block, span);
    return new Rope(blocks.flatMap((page) => partsOf(this.use(page, span))));
  }

  /** Keeps a block or a page, and nothing that is only a part of one. Resolves when the disk has taken it. */
  put(source: BlockSource, { start, end }: Span, { data, fetched, isPassing, rank }: Piece): Promise<void> | undefined {
    const span = { start, end };
    if (!isUnit(source, span) || this.shelfOf(source)?.covering(span)?.length === 1) return;
    const [key, shelf] = [blockKey(source, span), this.shelfFor(source)];
    const block: Block = {
      kind: 'block',
      key,
      start,
      end,
      data,
      shelf,
      readUpTo: start,
      kept: undefined,
      wasSkipped: false,
    };
    shelf.add(block);
    const written = fetched && !isPassing && this.below ? this.offer(block, this.below) : undefined;
    const isCached = rank === undefined ? this.cache.set(key, block) : this.cache.adopt(key, block, rank);
    if (!isCached) this.removed(block, 'refused');
    return written;
  }

  pin(source: BlockSource): Pin {
    const shelf = this.shelfFor(source);
    const pin = new Pin({
      cachedIn: (span): Span[] => this.runsIn(source, span),
      letGo: (span): void => this.letGo(shelf, span),
      remove: (): void => {
        if (!shelf.pins.delete(pin)) return;
        this.pinCount--;
        releaseBelow?.();
        this.tidy(shelf);
      },
    });
    const releaseBelow = this.below?.pin(source, pin);
    shelf.pins.add(pin);
    this.pinCount++;
    return pin;
  }

  /**
   * Frees the blocks of one content. Without `only`, frees all of the object's blocks, and its metadata on disk too.
   * Returns whether there was anything to free.
   */
  drop(name: string, only?: Content): boolean {
    const shelves = this.shelves.get(name)?.filter(({ content }) => !only || sameBlocks(content, only)) ?? [];
    const blocks = shelves.flatMap((shelf) => shelf.blocksIn({ start: 0, end: shelf.content.size }));
    void this.free(blocks);
    return this.below?.drop(name, only && { name, versionId: '', content: only }) || blocks.length > 0;
  }

  /** Frees the memory of the blocks in a span. */
  dropIn(source: BlockSource, span: Span): void {
    for (const block of this.shelfOf(source)?.blocksIn(span) ?? []) this.cache.delete(block.key);
  }

  removed(block: Block, cause: RemovalCause | 'refused'): void {
    if (cause === 'size') this.offerAgain(block);
    const pins = this.pinsOn(block);
    if (pins.length === 0) {
      this.discard(block);
      this.tidy(block.shelf);
      return;
    }
    // A block that the cache refused never counted against it, so it counts against `room` even for a hit.
    const forHit = cause !== 'refused' && pins.some((pin) => pin.hasPromised(block));
    block.kept = { forHit, returns: forHit && cause === 'size' };
    block.shelf.keptCount++;
    this.keptFor[forHit ? 'hits' : 'misses'] += lengthOf(block);
    if (!forHit) this.room.charge(lengthOf(block));
    this.fitCache();
  }

  /** A block counts as used only when the same bytes are read again, not when one reader takes it piece by piece. */
  private use(block: Block, span: Span): Bytes {
    const [start, end] = [Math.max(block.start, span.start), Math.min(block.end, span.end)];
    if (start < block.readUpTo) {
      this.cache.get(block.key);
      this.below?.touch(block.key);
      this.offerAgain(block);
    }
    block.readUpTo = end;
    return block.data.subarray(start - block.start, end - block.start);
  }

  private async offer(block: Block, below: LowerTier): Promise<void> {
    block.wasSkipped = false;
    withhold(block.data);
    await below.putBlock(block.key, block.data);
    block.wasSkipped = !below.has(block.key);
  }

  private offerAgain(block: Block): void {
    if (block.wasSkipped && this.below) void this.offer(block, this.below);
  }

  /** What a pin has promised can wait on the disk, so that a slow client of a large object does not fill the memory. */
  private pinsOn(block: Block): Pin[] {
    const pins = [...block.shelf.pins].filter((pin) => pin.keeps(block));
    return pins.length > 0 && this.below?.has(block.key) ? pins.filter((pin) => pin.hasInWindow(block)) : pins;
  }

  /** A block is never out of date, so those of a large object can go over several turns. */
  private async free(blocks: Block[]): Promise<void> {
    const pace = new Pace();
    for (const block of blocks) {
      this.cache.delete(block.key);
      if (block.kept) block.kept.returns = false;
      if (pace.isDue(1)) await ownTurn();
    }
  }

  private letGo(shelf: Shelf, span: Span): void {
    if (shelf.keptCount === 0) return;
    for (const block of shelf.blocksIn(span)) {
      const { kept } = block;
      if (!kept || this.pinsOn(block).length > 0) continue;
      block.kept = undefined;
      shelf.keptCount--;
      this.keptFor[kept.forHit ? 'hits' : 'misses'] -= lengthOf(block);
      if (!kept.forHit) this.room.giveBack(lengthOf(block));
      this.fitCache();
      if (!kept.returns || !this.cache.set(block.key, block)) this.discard(block);
    }
  }

  private discard(block: Block): void {
    block.shelf.delete(block);
    giveBack(block.data);
  }

  private fitCache(): void {
    const lent = this.keptFor.hits + Math.max(0, this.keptFor.misses - this.freeForMisses);
    this.cache.resize({ maxWeight: Math.max(0, this.cacheBytes - lent) });
  }

  private shelfOf(source: BlockSource): Shelf | undefined {
    return this.shelves.get(source.name)?.find((shelf) => sameLayout(source, shelf));
  }

  private shelfFor(source: BlockSource): Shelf {
    let shelf = this.shelfOf(source);
    if (!shelf) {
      shelf = new Shelf(source);
      this.shelves.set(source.name, [...(this.shelves.get(source.name) ?? []), shelf]);
    }
    return shelf;
  }

  private tidy(shelf: Shelf): void {
    if (shelf.hasBlocks || shelf.pins.size > 0) return;
    const others = this.shelves.get(shelf.name)?.filter((other) => other !== shelf) ?? [];
    if (others.length > 0) this.shelves.set(shelf.name, others);
    else this.shelves.delete(shelf.name);
  }
}
