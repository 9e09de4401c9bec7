import { SMALL_OBJECT_BYTES } from '../../lib/blocks/layout.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import type { Span } from '../../lib/s3/range.ts';
import type { Access } from './accesses.ts';
import { POLICIES, type Policy, type ReplayLimits, TraceClock, type Weighed } from './policies.ts';

export type { ReplayLimits };

const BLOCK_BYTES = MiB;
/** The weight of an object of which the cache has only the metadata. */
const METADATA_BYTES = KiB;

/** An object is cached whole, or as its metadata with a separate entry for each block that has been read. */
interface Entry extends Weighed {
  size?: number;
  parts?: Parts;
}

interface Parts {
  /** Goes into the keys of the blocks, so that those of an earlier content are never found. */
  id: number;
  /** The numbers of the blocks that are in the cache. */
  blocks: Set<number>;
  /** Where the next hidden range is taken to start. */
  cursor: number;
}

/**
 * Where a range is taken to lie if the log does not say. At `worst`, ranges move on through the object, and repeat
 * only once all of it has been read. At `best`, they all start at the same place.
 */
export type Assumption = 'worst' | 'best';

/** One cache that accesses are played into, and its score. */
export class Replay {
  hits = 0;
  misses = 0;
  hitBytes = 0;
  missBytes = 0;
  private readonly clock = new TraceClock();
  private readonly cache: Policy<Entry>;
  private readonly maxObjectBytes: number;
  private readonly assumption: Assumption;
  private nextId = 0;

  constructor(policy: keyof typeof POLICIES, limits: ReplayLimits, assumption: Assumption = 'worst') {
    this.cache = POLICIES[policy](limits, this.clock);
    this.maxObjectBytes = limits.maxObjectBytes;
    this.assumption = assumption;
  }

  play(access: Access): void {
    const { kind, key, bytesRead, time } = access;
    if (time !== undefined) this.clock.advanceTo(time);
    if (kind === 'other') return;
    const entry = this.cache.get(key);
    if (kind === 'write') {
      this.dropBlocks(entry);
      this.cache.delete(key);
      return;
    }
    const isCurrent = entry !== undefined && !hasChanged(entry, access);
    if (!isCurrent) this.dropBlocks(entry);
    const fetched = this.serve(access, isCurrent ? entry : undefined);
    if (fetched === undefined) this.hits++;
    else this.misses++;
    const missed = Math.min(bytesRead, fetched ?? 0);
    this.missBytes += missed;
    this.hitBytes += bytesRead - missed;
  }

  /** Returns how many bytes had to come from S3, or undefined for a hit. */
  private serve(access: Access, entry: Entry | undefined): number | undefined {
    const { kind, key, size, bytesRead, range } = access;
    if (entry && (kind !== 'read' || !entry.parts)) return undefined;
    if (bytesRead > this.maxObjectBytes) return bytesRead;

    // A node answers a conditional GET by fetching the object, and keeps the body if it is small.
    const wholeUpTo = kind === 'read' ? (range ? BLOCK_BYTES : Infinity) : kind === 'head' ? 0 : SMALL_OBJECT_BYTES;
    const staysInBlocks = entry?.parts?.blocks.size && (entry.size !== undefined || this.assumption === 'best');
    if (size !== undefined && size <= Math.min(wholeUpTo, this.maxObjectBytes) && !staysInBlocks) {
      this.dropBlocks(entry);
      // An empty object still takes a byte, or a trace of them would fill the memory.
      this.cache.set(key, { weight: Math.max(1, size), size });
      return bytesRead;
    }

    const parts = entry?.parts ?? { id: this.nextId++, blocks: new Set(), cursor: 0 };
    if (!entry) this.cache.set(key, { weight: METADATA_BYTES, size, parts });
    if (kind !== 'read') return 0;
    const objectSize = entry?.size ?? size ?? Infinity;
    let fetched = 0;
    for (const span of this.spansOf(access, parts, objectSize)) fetched += this.readBlocks(parts, span, objectSize);
    return entry && fetched === 0 ? undefined : fetched;
  }

  private spansOf({ range, bytesRead }: Access, parts: Parts, size: number): Span[] {
    if (range === 'hidden' && this.assumption === 'worst') {
      const start = parts.cursor;
      const end = start + bytesRead;
      parts.cursor = (start + Math.max(bytesRead, BLOCK_BYTES)) % size;
      return [
        { start, end: Math.min(end, size) },
        { start: 0, end: end - size },
      ];
    }
    if (typeof range !== 'object') return [{ start: 0, end: bytesRead }];
    // The last bytes of an object of unknown size get negative positions.
    const start = 'start' in range ? range.start : (size < Infinity ? size : 0) - bytesRead;
    return [{ start, end: start + bytesRead }];
  }

  /** Returns how many bytes of the span were in blocks that had to be fetched. */
  private readBlocks(parts: Parts, { start, end }: Span, size: number): number {
    let fetched = 0;
    for (let block = Math.floor(start / BLOCK_BYTES); block * BLOCK_BYTES < end; block++) {
      if (this.cache.get(blockKey(parts, block))) continue;
      const from = block * BLOCK_BYTES;
      fetched += Math.min(end, from + BLOCK_BYTES) - Math.max(start, from);
      const weight = Math.max(1, Math.min(BLOCK_BYTES, size - from));
      const onRemove = (): boolean => parts.blocks.delete(block);
      if (this.cache.set(blockKey(parts, block), { weight, isBlock: true, onRemove })) parts.blocks.add(block);
    }
    return fetched;
  }

  private dropBlocks(entry: Entry | undefined): void {
    const parts = entry?.parts;
    if (parts) for (const block of parts.blocks) this.cache.delete(blockKey(parts, block));
  }
}

/** A write may be missing from the trace, but shows in another size, or in a read of more bytes than there were. */
function hasChanged({ size: was }: Entry, { size, bytesRead }: Access): boolean {
  return was !== undefined && (size === undefined ? bytesRead > was : size !== was);
}

/** No key in a trace starts with a line break. */
function blockKey({ id }: Parts, block: number): string {
  return `\n${id} ${block}`;
}
