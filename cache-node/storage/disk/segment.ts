import { type Links, List } from '../../../lib/cache/columns.ts';
import { KiB, MiB } from '../../../lib/memory/bytes.ts';
import type { DiskFile, Folder } from './folder.ts';
import { type DiskRecord, encodeFront, encodeTrailer, entryOf, markOf, TRAILER_BYTES } from './format.ts';

/** A listing this long takes a few milliseconds to index, and the event loop should not be blocked for longer. */
const FULL_LISTING_BYTES = 256 * KiB;
/** Far more than a full listing plus the last batch. A longer one is taken to be damaged. */
const MAX_LISTING_BYTES = 8 * MiB;
const SCAN_WINDOW_BYTES = 256 * KiB;
/** Far more than a header and the longest cache key. */
const MAX_FRONT_BYTES = 16 * KiB;

/** One file. Records are added at its end until it is sealed, and it is removed whole. */
export class Segment {
  readonly stem: string;
  /** The index slots of this file's live records. `liveBytes` is their total size. */
  readonly slots: List;
  liveBytes = 0;
  length: number;
  /** The listing, until it has been written. */
  private unsealed: Buffer[] | undefined;
  private unsealedBytes = 0;
  private file: DiskFile | undefined;
  private readonly folder: Folder;

  constructor(folder: Folder, stem: string, length: number, links: Links) {
    this.folder = folder;
    this.stem = stem;
    this.length = length;
    this.slots = new List(links);
  }

  /** The file's size, including the listing and trailer that sealing will add. */
  get claimedBytes(): number {
    return this.length + (this.unsealed ? this.unsealedBytes + TRAILER_BYTES : 0);
  }

  isFull(maxBytes: number): boolean {
    return this.length >= maxBytes || this.unsealedBytes >= FULL_LISTING_BYTES;
  }

  async open(which: 'existing' | 'new'): Promise<void> {
    this.file = await this.folder.open(this.stem, which);
    if (which === 'new') this.unsealed = [];
  }

  read(offset: number, length: number): Promise<Buffer> {
    return this.opened.read(offset, length);
  }

  /** After a failure nothing more may be appended, since the file may hold part of the batch. */
  async append(records: readonly DiskRecord[]): Promise<void> {
    const fronts = records.map(encodeFront);
    await this.extend(fronts.flatMap((front, i) => [front, (records[i] as DiskRecord).body]));
    this.list(fronts.map((front) => entryOf(front)?.entry as Buffer));
  }

  mark(offset: number, state: DiskRecord['state']): Promise<void> {
    return this.opened.write(offset, [markOf(state)]);
  }

  async seal(): Promise<void> {
    if (!this.unsealed) return;
    const listing = Buffer.concat(this.unsealed);
    [this.unsealed, this.unsealedBytes] = [undefined, 0];
    await this.extend([listing, encodeTrailer(listing, this.salt)]);
  }

  /** The list of the file's records. If the file was never sealed or its list is damaged, the records are scanned. */
  async listing(): Promise<Buffer> {
    const sealed = this.unsealed ? undefined : await this.sealedListing();
    if (!sealed && !this.unsealed) await this.scan();
    return sealed ?? Buffer.concat(this.unsealed ?? []);
  }

  async close(): Promise<void> {
    const { file } = this;
    this.file = undefined;
    await file?.close();
  }

  private get opened(): DiskFile {
    if (!this.file) throw new Error('The file is not open');
    return this.file;
  }

  private get salt(): number {
    return Number.parseInt(this.stem.slice(-8), 16);
  }

  private extend(parts: Buffer[]): Promise<void> {
    const position = this.length;
    for (const part of parts) this.length += part.length;
    return this.opened.write(position, parts);
  }

  private list(entries: Buffer[]): void {
    const joined = Buffer.concat(entries);
    this.unsealed ??= [];
    this.unsealed.push(joined);
    this.unsealedBytes += joined.length;
  }

  private async sealedListing(): Promise<Buffer | undefined> {
    const end = this.length - TRAILER_BYTES;
    const trailer = await this.read(Math.max(0, end), TRAILER_BYTES);
    const length = trailer.length === TRAILER_BYTES ? trailer.readUInt32LE() : 0;
    if (length === 0 || length > Math.min(end, MAX_LISTING_BYTES)) return undefined;
    const listing = await this.read(end - length, length);
    return encodeTrailer(listing, this.salt).equals(trailer) ? listing : undefined;
  }

  /** Rebuilds the listing by walking the records, up to the first that is truncated or invalid. */
  private async scan(): Promise<void> {
    const entries: Buffer[] = [];
    let window = { start: 0, bytes: await this.read(0, SCAN_WINDOW_BYTES) };
    for (let offset = 0; ; ) {
      if (offset + MAX_FRONT_BYTES > window.start + SCAN_WINDOW_BYTES)
        window = { start: offset, bytes: await this.read(offset, SCAN_WINDOW_BYTES) };
      const found = entryOf(window.bytes.subarray(offset - window.start));
      if (!found || offset + found.length > this.length) break;
      entries.push(Buffer.from(found.entry));
      offset += found.length;
    }
    this.list(entries);
  }
}
