import type { Clock } from '../async/clock.ts';
import type { Cache, RemovalCause } from '../cache/index.ts';
import { ByteBudget } from '../memory/byte-budget.ts';
import type { Bytes } from '../memory/bytes.ts';
import type { Content, ContentSource } from '../s3/content.ts';
import { joinAdjacent, lengthOf, overlap, type Span } from '../s3/range.ts';
import { align, type BlockSource, blockAt, blockKey, cut, sameBlocks, sliceBlock } from './layout.ts';

export interface Block extends Span {
  kind: 'block';
  key: string;
  data: Bytes;
  shelf: Shelf;
  /** Where the last read of it ended. */
  readUpTo: number;
  /** Set while the block is out of the cache and only a pin keeps it. With `returns`, it goes back in afterwards. */
  held: { forHit: boolean; returns: boolean } | undefined;
}

/** The blocks and pins that this process has for one content of one object. */
interface Shelf extends Pick<BlockSource, 'name' | 'content' | 'blockSize'> {
  /** Keyed by the offset of their first byte. */
  blocks: Map<number, Block>;
  pins: Set<PinnedSpan>;
  heldCount: number;
}

interface PinnedSpan extends Span {
  forHit: boolean;
}

/** Keeps the blocks that one response still needs, through evictions and through writes to their object. */
export interface Pin {
  move(span: Span, forHit: boolean): void;
  release(): void;
}

/** A slower and larger place for the same blocks: a node's disk. */
export interface LowerTier {
  has(key: string): boolean;
  hasBlocksOf(name: string): boolean;
  /** The blocks that overlap the span, in any order. */
  blocksIn(source: BlockSource, span: Span): Span[];
  /** Keeps the blocks in `span` until the returned function is called. The caller may change `span` meanwhile. */
  pin(source: ContentSource, span: Span): () => void;
  putBlock(key: string, data: Bytes): void;
  touch(key: string): void;
  drop(name: string, only?: ContentSource): boolean;
}

type BlockCache = Pick<Cache<string, Block>, 'set' | 'delete' | 'resize'> & { get(key: string): unknown };

/** A larger cache serves more downloads at once, so `room` grows with it. The allocator has this much to spare. */
const ROOM_PER_CACHED_BYTE = 1 / 8;

/**
 * The blocks in one process. The cache decides which stay, and pins keep others for as long as responses need them.
 * Each block's memory is counted once:
 *
 * A cached block counts against the cache, however many responses use it.
 *
 * A block that is evicted or dropped while a hit needs it still counts against the cache, which shrinks by that much.
 * So a hit is never cut short.
 *
 * A block that is being fetched, or is evicted while a miss needs it, counts against `room`, the budget for bytes in
 * flight. When that runs low, misses read less ahead. If slow clients make misses keep more than half of
 * `inFlightBytes`, the cache shrinks by the excess too.
 */
export class Blocks {
  readonly room: ByteBudget;
  private readonly shelves = new Map<string, Shelf[]>();
  private readonly cache: BlockCache;
  private cacheBytes: number;
  private readonly heldFor = { hits: 0, misses: 0 };
  private readonly freeForMisses: number;
  private pinCount = 0;
  readonly below: LowerTier | undefined;

  /** The cache's `onRemove` must call `removed`. */
  constructor(cache: BlockCache, cacheBytes: number, inFlightBytes: number, clock: Clock, below?: LowerTier) {
    this.below = below;
    this.cache = cache;
    this.cacheBytes = cacheBytes;
    this.freeForMisses = inFlightBytes / 2;
    this.room = new ByteBudget(inFlightBytes + cacheBytes * ROOM_PER_CACHED_BYTE, clock);
  }

  /** What responses and fetches hold now. All of it is zero in a process that is idle. */
  get inUse(): { pins: number; bytes: number } {
    return { pins: this.pinCount, bytes: this.room.used + this.heldFor.hits };
  }

  get keepsAny(): boolean {
    return this.cacheBytes > 0;
  }

  resize(cacheBytes: number): void {
    this.cacheBytes = cacheBytes;
    this.fitCache();
  }

  /** Whether `bytes` more can be pinned for hits. Such blocks may take up to half of the cache's budget. */
  canHoldForHits(bytes: number): boolean {
    return this.heldFor.hits + bytes <= this.cacheBytes / 2;
  }

  has(source: BlockSource, block: Span): boolean {
    return this.isInMemory(source, block) || (this.below?.has(blockKey(source, block)) ?? false);
  }

  isInMemory(source: BlockSource, { start }: Span): boolean {
    return this.shelfOf(source)?.blocks.has(start - (start % source.blockSize)) ?? false;
  }

  hasAnyOf(name: string): boolean {
    return this.shelves.get(name)?.some(({ blocks }) => blocks.size > 0) || (this.below?.hasBlocksOf(name) ?? false);
  }

  isPinned(source: BlockSource): boolean {
    return (this.shelfOf(source)?.pins.size ?? 0) > 0;
  }

  /** Whether a block in the span is out of the cache and kept only for a miss, so that it counts against `room`. */
  holdsAnyIn(source: BlockSource, span: Span): boolean {
    const shelf = this.shelfOf(source);
    return shelf !== undefined && blocksIn(shelf, span).some(({ held }) => held?.forHit === false);
  }

  /** The runs of cached blocks that overlap `span`. The time taken depends on what is cached, not on the span. */
  runsIn(source: BlockSource, span: Span): Span[] {
    const shelf = this.shelfOf(source);
    const inMemory: Span[] = shelf ? blocksIn(shelf, span) : [];
    const isAll = inMemory.reduce((sum, block) => sum + overlap(block, span), 0) === lengthOf(span);
    if (!this.below || isAll) return joinAdjacent(inMemory);
    const others = this.below.blocksIn(source, span).filter(({ start }) => !shelf?.blocks.has(start));
    return joinAdjacent(inMemory.concat(others).sort((a, b) => a.start - b.start));
  }

  /** The bytes of `span`, which lies in one block, if that is in memory. */
  read(source: BlockSource, span: Span): Bytes | undefined {
    const block = this.shelfOf(source)?.blocks.get(span.start - (span.start % source.blockSize));
    if (!block) return undefined;
    // A block counts as used only when the same bytes are read again, not when one reader takes it piece by piece.
    const isRepeat = span.start < block.readUpTo;
    block.readUpTo = span.end;
    if (isRepeat) {
      this.cache.get(block.key);
      this.below?.touch(block.key);
    }
    return sliceBlock(block.data, block, span);
  }

  put(source: BlockSource, offset: number, data: Bytes, from: 'store' | 'cache'): void {
    const shelf = this.shelfFor(source);
    const { start, end } = blockAt(source, offset);
    if (shelf.blocks.has(start)) return;
    const key = blockKey(source, { start, end });
    const block: Block = { kind: 'block', key, start, end, data, shelf, readUpTo: start, held: undefined };
    shelf.blocks.set(start, block);
    if (from === 'store') this.below?.putBlock(key, data);
    if (!this.cache.set(key, block)) this.removed(block, 'refused');
  }

  pin(source: BlockSource): Pin {
    const shelf = this.shelfFor(source);
    const pinned: PinnedSpan = { start: 0, end: 0, forHit: false };
    shelf.pins.add(pinned);
    this.pinCount++;
    const releaseBelow = this.below?.pin(source, pinned);
    const move = ({ start, end }: Span, forHit: boolean): void => {
      const before = { start: pinned.start, end: pinned.end };
      pinned.start = start;
      pinned.end = end;
      pinned.forHit = forHit;
      if (shelf.heldCount === 0) return;
      this.letGo(shelf, { start: before.start, end: Math.min(start, before.end) });
      this.letGo(shelf, { start: Math.max(end, before.start), end: before.end });
    };
    return {
      move,
      release: (): void => {
        if (!shelf.pins.delete(pinned)) return;
        this.pinCount--;
        releaseBelow?.();
        move({ start: 0, end: 0 }, false);
        this.tidy(shelf);
      },
    };
  }

  /**
   * Frees the blocks of one content. Without `only`, frees all of the object's blocks, and its metadata on disk too.
   * Returns whether there was anything to free.
   */
  drop(name: string, only?: Content): boolean {
    const shelves = this.shelves.get(name)?.filter(({ content }) => !only || sameBlocks(content, only)) ?? [];
    const blocks = shelves.flatMap((shelf) => [...shelf.blocks.values()]);
    for (const block of blocks) {
      this.cache.delete(block.key);
      if (block.held) block.held.returns = false;
    }
    return this.below?.drop(name, only && { name, versionId: '', content: only }) || blocks.length > 0;
  }

  removed(block: Block, cause: RemovalCause | 'refused'): void {
    const pins = pinsOn(block);
    if (pins.length === 0) {
      block.shelf.blocks.delete(block.start);
      this.tidy(block.shelf);
      return;
    }
    // A block that the cache refused never counted against it, so it counts against `room` even for a hit.
    const forHit = cause !== 'refused' && pins.some((pin) => pin.forHit);
    block.held = { forHit, returns: forHit && cause === 'size' };
    block.shelf.heldCount++;
    this.heldFor[forHit ? 'hits' : 'misses'] += lengthOf(block);
    if (!forHit) this.room.charge(lengthOf(block));
    this.fitCache();
  }

  private letGo(shelf: Shelf, span: Span): void {
    for (const block of blocksIn(shelf, span)) {
      const { held } = block;
      if (!held || pinsOn(block).length > 0) continue;
      block.held = undefined;
      shelf.heldCount--;
      this.heldFor[held.forHit ? 'hits' : 'misses'] -= lengthOf(block);
      if (!held.forHit) this.room.giveBack(lengthOf(block));
      this.fitCache();
      if (!held.returns || !this.cache.set(block.key, block)) shelf.blocks.delete(block.start);
    }
  }

  private fitCache(): void {
    const lent = this.heldFor.hits + Math.max(0, this.heldFor.misses - this.freeForMisses);
    this.cache.resize({ maxWeight: Math.max(0, this.cacheBytes - lent) });
  }

  private shelfOf({ name, content, blockSize }: BlockSource): Shelf | undefined {
    return this.shelves.get(name)?.find((it) => it.blockSize === blockSize && sameBlocks(it.content, content));
  }

  private shelfFor(source: BlockSource): Shelf {
    let shelf = this.shelfOf(source);
    if (!shelf) {
      const { name, content, blockSize } = source;
      shelf = { name, content, blockSize, blocks: new Map(), pins: new Set(), heldCount: 0 };
      this.shelves.set(name, [...(this.shelves.get(name) ?? []), shelf]);
    }
    return shelf;
  }

  private tidy(shelf: Shelf): void {
    if (shelf.blocks.size > 0 || shelf.pins.size > 0) return;
    const others = this.shelves.get(shelf.name)?.filter((other) => other !== shelf) ?? [];
    if (others.length > 0) this.shelves.set(shelf.name, others);
    else this.shelves.delete(shelf.name);
  }
}

function pinsOn(block: Block): PinnedSpan[] {
  return [...block.shelf.pins].filter((pin) => overlap(pin, block) > 0);
}

/** The shelf's blocks that overlap the span, in order. Walks the span or the shelf, whichever is shorter. */
function blocksIn({ blocks, blockSize, content }: Shelf, span: Span): Block[] {
  if (span.start >= span.end) return [];
  if (lengthOf(span) / blockSize > blocks.size)
    return [...blocks.values()].filter((block) => overlap(block, span) > 0).sort((a, b) => a.start - b.start);
  return [...cut(align(span, blockSize, content.size), blockSize)].flatMap(({ start }) => blocks.get(start) ?? []);
}
