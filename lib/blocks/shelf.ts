import type { Bytes } from '../memory/bytes.ts';
import type { Content } from '../s3/content.ts';
import { lengthOf, overlap, type Span } from '../s3/range.ts';
import type { BlockSource } from './layout.ts';
import type { Pin } from './pin.ts';

/** A whole block in memory, or one page of it. */
export interface Block extends Span {
  kind: 'block';
  key: string;
  data: Bytes;
  shelf: Shelf;
  /** Where the last read of it ended. */
  readUpTo: number;
  /** The disk was too slow to take it, so it is offered again when it is next read or evicted. */
  wasSkipped: boolean;
  /** Set while it is out of the cache and only a pin keeps it. With `returns`, it goes back in afterwards. */
  kept: { forHit: boolean; returns: boolean } | undefined;
}

/** The blocks and pins that this process has for one content of one object. */
export class Shelf {
  readonly name: string;
  readonly content: Content;
  readonly blockSize: number;
  readonly pins = new Set<Pin>();
  keptCount = 0;
  /** By the block's number. A whole block comes before any of its pages that are left. */
  private readonly blocks = new Map<number, Block[]>();

  constructor({ name, content, blockSize }: BlockSource) {
    this.name = name;
    this.content = content;
    this.blockSize = blockSize;
  }

  get hasBlocks(): boolean {
    return this.blocks.size > 0;
  }

  add(block: Block): void {
    this.blocks.set(this.numberAt(block.start), [block, ...this.at(block.start)]);
  }

  delete(block: Block): void {
    const others = this.at(block.start).filter((other) => other !== block);
    if (others.length > 0) this.blocks.set(this.numberAt(block.start), others);
    else this.blocks.delete(this.numberAt(block.start));
  }

  /** The block or the pages, in order, that hold a span within one block. Undefined if some are missing. */
  covering({ start, end }: Span): Block[] | undefined {
    const [present, found] = [this.at(start), [] as Block[]];
    for (let offset = start; offset < end; ) {
      const block = present.find((it) => it.start <= offset && offset < it.end);
      if (!block) return undefined;
      found.push(block);
      offset = block.end;
    }
    return found;
  }

  /** For each block that the span overlaps, what the shelf has of it. Walks the span or the shelf, whichever is shorter. */
  within(span: Span): Block[][] {
    const [first, found] = [this.numberAt(span.start), [] as Block[][]];
    const add = (some: Block[] | undefined): void => {
      if (some) found.push(some.filter((block) => overlap(block, span) > 0));
    };
    if (lengthOf(span) / this.blockSize > this.blocks.size) this.blocks.forEach(add);
    else for (let number = first; number * this.blockSize < span.end; number++) add(this.blocks.get(number));
    return found;
  }

  blocksIn(span: Span): Block[] {
    return this.within(span).flat();
  }

  private at(offset: number): readonly Block[] {
    return this.blocks.get(this.numberAt(offset)) ?? [];
  }

  private numberAt(offset: number): number {
    return Math.floor(offset / this.blockSize);
  }
}
