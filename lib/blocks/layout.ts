// How an object is cut into stripes, blocks and pages, and the cache keys for its parts.
import { KiB, MiB } from '../memory/bytes.ts';
import { type Content, type ContentSource, sameContent } from '../s3/content.ts';
import type { Span } from '../s3/range.ts';

/** An object up to this size is stored and sent together with its metadata. No block size is smaller. */
export const SMALL_OBJECT_BYTES = 64 * KiB;

export const MAX_BLOCK_BYTES = 16 * MiB;

/** Consecutive blocks on one node: long enough for one efficient fetch, short enough to spread a large object. */
export const BLOCKS_PER_STRIPE = 8;

/** A block that is wanted only in part is fetched and kept in pages of this size, counted from the block's start. */
export const PAGE_BYTES = SMALL_OBJECT_BYTES;

/** Cached bytes between two gaps are fetched again if they are fewer than this, since that beats one more request. */
export const BRIDGED_BYTES = 3 * PAGE_BYTES;

/** A miss of up to this size is fetched all at once, whatever the block size. */
export const ONE_FETCH_BYTES = 8 * MiB;

/** One content of an object, and how its owner cuts it up. */
export interface BlockSource extends ContentSource {
  blockSize: number;
  /** Bytes that the owner has just fetched along with the head, though they may belong on other nodes. */
  atOwner?: Span | null | undefined;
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

export function pageAt(source: BlockSource, offset: number): Span {
  const block = blockAt(source, offset);
  const start = offset - ((offset - block.start) % PAGE_BYTES);
  return { start, end: Math.min(block.end, start + PAGE_BYTES) };
}

/** Widens a span to whole pages. */
export function toPages(source: BlockSource, { start, end }: Span): Span {
  return { start: pageAt(source, start).start, end: pageAt(source, end - 1).end };
}

/** What is kept of a run first: a block if the run begins with a whole one, and else as much of a page as it has. */
export function unitAt(source: BlockSource, { start, end }: Span): Span {
  const block = blockAt(source, start);
  return block.start === start && block.end <= end ? block : { start, end: Math.min(end, pageAt(source, start).end) };
}

/** Whether a span is exactly one block or one page. */
export function isUnit(source: BlockSource, { start, end }: Span): boolean {
  return [blockAt(source, start), pageAt(source, start)].some((unit) => unit.start === start && unit.end === end);
}

/** What is fetched of a span with its first request: all of a short one, and else up to the end of a stripe. */
export function firstFetchOf({ start, end }: Span, blockSize: number): Span {
  return { start, end: end - start <= ONE_FETCH_BYTES ? end : Math.min(end, stripeEnd(start, blockSize)) };
}

export function stripeAt(offset: number, blockSize: number): number {
  return Math.floor(offset / (blockSize * BLOCKS_PER_STRIPE));
}

/** The end of the stripe that holds `offset`. It may lie beyond the end of the object. */
export function stripeEnd(offset: number, blockSize: number): number {
  return (stripeAt(offset, blockSize) + 1) * blockSize * BLOCKS_PER_STRIPE;
}

/** How many blocks lie wholly within these runs. */
export function wholeBlocksIn(
  { blockSize, content }: Pick<BlockSource, 'blockSize' | 'content'>,
  runs: readonly Span[],
): number {
  const countIn = ({ start, end }: Span): number =>
    (end >= content.size ? Math.ceil(end / blockSize) : Math.floor(end / blockSize)) - Math.ceil(start / blockSize);
  return runs.reduce((sum, run) => sum + Math.max(0, countIn(run)), 0);
}

/** The start of a span, as far as it lies in one block. */
export function pieceOf(source: BlockSource, { start, end }: Span): Span {
  return { start, end: Math.min(end, blockAt(source, start).end) };
}

// A cache key is either an object's name, or a mark, a line of detail and then the name. No bucket name starts with a
// mark. Files on disk hold these keys, so their format cannot change.
const VERSION_MARK = '@';
const BLOCK_MARK = '#';
const BLOCK_KEY = /^#(\d+)-(\d+)\/(\d+) ([^\n]*) (\S*) (\S*)\n(.*)$/s;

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

/** What `blockKey` was made from. Undefined for any other key. */
export function blockInKey(key: string): (Span & { name: string; content: Content }) | undefined {
  const [, start, end, size, lastModified = '', etag = '', edition = '', name = ''] = BLOCK_KEY.exec(key) ?? [];
  if (start === undefined) return undefined;
  return { name, content: { etag, size: Number(size), lastModified, edition }, start: Number(start), end: Number(end) };
}

export function sameBlocks(a: Content, b: Content): boolean {
  return sameContent(a, b) && (a.edition ?? '') === (b.edition ?? '');
}

export function sameLayout(a: BlockSource, b: Pick<BlockSource, 'content' | 'blockSize'>): boolean {
  return a.blockSize === b.blockSize && sameBlocks(a.content, b.content);
}

export function isBlockKey(key: string): boolean {
  return key.startsWith(BLOCK_MARK);
}

export function nameInKey(key: string): string {
  return isBlockKey(key) || key.startsWith(VERSION_MARK) ? key.slice(key.indexOf('\n') + 1) : key;
}
