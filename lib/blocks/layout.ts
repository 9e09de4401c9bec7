// How an object is cut into blocks and stripes (runs of blocks on one node), and the cache keys for its parts.
import { type Bytes, KiB, MiB } from '../memory/bytes.ts';
import { type Content, type ContentSource, sameContent } from '../s3/content.ts';
import type { Span } from '../s3/range.ts';

/** An object up to this size is stored and sent together with its metadata. No block size is smaller. */
export const SMALL_OBJECT_BYTES = 64 * KiB;

export const MAX_BLOCK_BYTES = 16 * MiB;

/** Consecutive blocks on one node: long enough for one efficient fetch, short enough to spread a large object. */
export const BLOCKS_PER_STRIPE = 8;

/** The most that nodes fetch ahead of a client: the stripe that it is reading, and three more. */
export const READ_AHEAD_BLOCKS = 4 * BLOCKS_PER_STRIPE;

/** One content of an object, and how its owner cuts it up. */
export interface BlockSource extends ContentSource {
  blockSize: number;
}

/** Cuts a span wherever it crosses a multiple of `unit`. */
export function* cut({ start, end }: Span, unit: number): Generator<Span> {
  for (let from = start; from < end; ) {
    const to = Math.min(end, (Math.floor(from / unit) + 1) * unit);
    yield { start: from, end: to };
    from = to;
  }
}

/** Widens a span to whole blocks of an object. */
export function align({ start, end }: Span, blockSize: number, size: number): Span {
  return { start: start - (start % blockSize), end: Math.min(size, Math.ceil(end / blockSize) * blockSize) };
}

export function blockAt({ blockSize, content }: BlockSource, offset: number): Span {
  return align({ start: offset, end: offset + 1 }, blockSize, content.size);
}

export function stripeAt(offset: number, blockSize: number): number {
  return Math.floor(offset / (blockSize * BLOCKS_PER_STRIPE));
}

/** The end of the stripe that holds `offset`. It may lie beyond the end of the object. */
export function stripeEnd(offset: number, blockSize: number): number {
  return (stripeAt(offset, blockSize) + 1) * blockSize * BLOCKS_PER_STRIPE;
}

/** The part of a block's bytes that `wanted` selects. Both spans count from the start of the object. */
export function sliceBlock(data: Bytes, block: Span, wanted: Span): Bytes {
  return data.subarray(wanted.start - block.start, wanted.end - block.start);
}

// A cache key is either an object's name, or a mark, a line of detail and then the name. No bucket name starts with a
// mark. Files on disk hold these keys, so their format cannot change.
const VERSION_MARK = '@';
const BLOCK_MARK = '#';

export function headKey({ name, versionId, variant }: { name: string; versionId: string; variant?: string }): string {
  if (!versionId && !variant) return name;
  return `${VERSION_MARK}${encodeURIComponent(versionId)}${variant ? `?${variant}` : ''}\n${name}`;
}

/** The key identifies the bytes completely, so a block never goes stale and may be kept on any node. */
export function blockKey({ name, content }: ContentSource, block: Span): string {
  return `${BLOCK_MARK}${block.start}-${block.end}/${content.size} ${content.lastModified} ${content.etag} ${content.edition ?? ''}\n${name}`;
}

/** A block key's byte range, and the rest of the key, which is the same for every block of one content. */
export function parseBlockKey(key: string): (Span & { content: string }) | undefined {
  if (!isBlockKey(key)) return undefined;
  const [dash, slash] = [key.indexOf('-'), key.indexOf('/')];
  return { start: Number(key.slice(1, dash)), end: Number(key.slice(dash + 1, slash)), content: key.slice(slash) };
}

export function sameBlocks(a: Content, b: Content): boolean {
  return sameContent(a, b) && (a.edition ?? '') === (b.edition ?? '');
}

export function isBlockKey(key: string): boolean {
  return key.startsWith(BLOCK_MARK);
}

export function nameInKey(key: string): string {
  return isBlockKey(key) || key.startsWith(VERSION_MARK) ? key.slice(key.indexOf('\n') + 1) : key;
}
