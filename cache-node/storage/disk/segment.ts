import { Links, List } from '../../../lib/cache/columns.ts';
import { KiB, MiB, NO_BYTES } from '../../../lib/memory/bytes.ts';
import type { DiskFile, Folder } from './folder.ts';
import { type Codec, type DiskRecord, encodeFields, entryIn, type Format, fieldsBytes, recordBytes } from './format.ts';

/** A listing this long takes a few milliseconds to index, and the event loop should not be blocked for longer. */
const FULL_LISTING_BYTES = 256 * KiB;
/** Far more than a full listing plus the last batch. A longer one is taken to be damaged. */
const MAX_LISTING_BYTES = 8 * MiB;
const SCAN_WINDOW_BYTES = 256 * KiB;
/** Enough for a block of the default size with its key. */
const SCRATCH_BYTES = MiB + 16 * KiB;

/** Buffers for records that are copied as they are decoded. There are only as many as reads have run at once. */
const idleScratch: Buffer[] = [];

/** What the segments of one folder have in common. */
export interface SegmentHome {
  folder: Folder;
  format: Format;
  links?: Links;
}

/** One file. Records are added at its end until it is sealed, and it is removed whole. */
export class Segment {
  /** The index slots of this file's live records. `liveBytes` is their total size. */
  readonly slots: List;
  liveBytes = 0;
  /** The listing, until it has been written. */
  private unsealed: Buffer[] | undefined;
  private unsealedBytes = 0;
  private file: DiskFile | undefined;

  constructor(
    private readonly home: SegmentHome,
    private readonly codec: Codec,
    readonly stem: string,
    public length: number,
  ) {
    this.slots = new List(home.links ?? new Links());
  }

  /** The file's size, including the listing and trailer that sealing will add. */
  get claimedBytes(): number {
    return this.length + (this.unsealed ? this.unsealedBytes + this.home.format.trailerBytes : 0);
  }

  isFull(maxBytes: number): boolean {
    return this.length >= maxBytes || this.unsealedBytes >= FULL_LISTING_BYTES;
  }

  async open(which: 'existing' | 'new'): Promise<void> {
    this.file = await this.home.folder.open(this.stem, which);
    if (which === 'new') this.unsealed = [];
  }

  /** Undefined if the bytes there are not one whole, undamaged record. */
  async read(offset: number, length: number): Promise<DiskRecord | undefined> {
    const usesScratch = this.home.format.copies && length <= SCRATCH_BYTES;
    const scratch = usesScratch ? (idleScratch.pop() ?? Buffer.allocUnsafeSlow(SCRATCH_BYTES)) : undefined;
    const record = this.codec.decode(await this.opened.read(offset, length, scratch), offset);
    if (scratch) idleScratch.push(scratch);
    return record;
  }

  /** After a failure nothing more may be appended, since the file may hold part of the batch. */
  async append(records: readonly DiskRecord[]): Promise<void> {
    const parts: Buffer[] = [];
    let offset = this.length;
    for (const record of records) {
      parts.push(...this.codec.encode(record, offset));
      offset += recordBytes(record, this.home.format);
    }
    await this.extend(parts);
    this.list(records.map((record) => entryIn(encodeFields(record)) as Buffer));
  }

  mark(offset: number, state: DiskRecord['state']): Promise<void> {
    return this.opened.write(offset, [this.codec.markOf(state, offset)]);
  }

  async seal(): Promise<void> {
    if (!this.unsealed) return;
    const listing = Buffer.concat(this.unsealed);
    [this.unsealed, this.unsealedBytes] = [undefined, 0];
    await this.extend(this.codec.encodeListing(listing, this.length));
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
    const { trailerBytes } = this.home.format;
    const end = this.length - trailerBytes;
    const trailer = await this.opened.read(Math.max(0, end), trailerBytes);
    const length = trailer.length === trailerBytes ? trailer.readUInt32LE() : 0;
    if (length === 0 || length > Math.min(end, MAX_LISTING_BYTES)) return undefined;
    return this.codec.decodeListing(await this.opened.read(end - length, length), trailer, end - length);
  }

  /** Rebuilds the listing by walking the records, up to the first that is truncated or invalid. */
  private async scan(): Promise<void> {
    const entries: Buffer[] = [];
    let offset = 0;
    let window = { start: 0, end: 0, bytes: NO_BYTES };
    const read = async (length: number): Promise<Buffer> => {
      if (offset + length > window.end) {
        const size = Math.max(length, SCAN_WINDOW_BYTES);
        window = { start: offset, end: offset + size, bytes: await this.opened.read(offset, size) };
      }
      return window.bytes.subarray(offset - window.start, offset - window.start + length);
    };
    for (;;) {
      const entry = await this.codec.entryAt(offset, read);
      offset += entry ? this.home.format.headerBytes + fieldsBytes(entry) : Infinity;
      if (!entry || offset > this.length) break;
      entries.push(entry);
    }
    this.list(entries);
  }
}
