import { type Clock, every, within } from '../../../lib/async/clock.ts';
import type { LowerTier } from '../../../lib/blocks/blocks.ts';
import { align, type BlockSource, blockAt, blockKey, cut, nameInKey } from '../../../lib/blocks/layout.ts';
import { Column, type Slot } from '../../../lib/cache/columns.ts';
import type { DiskStats } from '../../../lib/fleet/peer.ts';
import { type Bytes, joined, MiB } from '../../../lib/memory/bytes.ts';
import { inFlightBytes } from '../../../lib/memory/plan.ts';
import type { ContentSource } from '../../../lib/s3/content.ts';
import { lengthOf, overlap, type Span } from '../../../lib/s3/range.ts';
import type { Settings } from '../../../lib/settings/settings.ts';
import type { Instruments } from '../../../lib/telemetry/instruments.ts';
import { contentId, DiskIndex, type Entry, INDEX_ENTRY_BYTES } from './disk-index.ts';
import { DiskFaults } from './faults.ts';
import type { Folder } from './folder.ts';
import { type DiskRecord, recordBytes } from './format.ts';
import { ReadQueue } from './read-queue.ts';
import { Segments, segmentBytesFor } from './segments.ts';
import { Writer } from './writer.ts';

export type DiskSettings = Partial<Pick<Settings, 'CACHE_DISK_SIZE_BYTES'>> &
  Pick<Settings, 'CACHE_MAX_SIZE_BYTES' | 'CACHE_BLOCK_SIZE_BYTES' | 'CACHE_TTI_SECONDS'>;

interface Purge {
  matches(name: string): boolean;
  /** The purge applies to records up to this serial. */
  upTo: number;
}

const TICK_MS = 250;
/** This many segments of space are kept free of live records, so that little has to be copied to make room. */
const SPARE_SEGMENTS = 4;
const MAX_INDEX_SHARE_OF_MEMORY = 0.5;
const MIN_UNWRITTEN_BYTES = 24 * MiB;
const MAX_PENDING_PURGES = 1024;
/** Up to this many blocks are looked up one by one. For more, it is quicker to scan the object's records. */
const MAX_LOOKUPS = 64;
const START_PATIENCE_MS = 250;
const STOP_PATIENCE_MS = 3000;

/** The second level of a node's cache, which stores records by cache key. Disk faults become misses, not errors. */
export class Disk implements LowerTier {
  onTick: () => void = () => {};
  readonly index: DiskIndex;
  private readonly segments: Segments;
  private readonly writer: Writer;
  private readonly reads: ReadQueue<DiskRecord>;
  private readonly faults: DiskFaults;
  /** A purge hides its records at once, and stays here until `sweep` has erased them from every file. */
  private purges: Purge[] = [];
  private readonly readAt = new Column(Float64Array);
  private readonly startedAt: number;
  private readonly idleLimitMs: number;
  private readonly maxBytes: number;
  private isClosed = false;
  private readonly stopTicking: () => void;
  private readonly folder: Folder;
  private readonly clock: Clock;

  constructor(folder: Folder, settings: DiskSettings, instruments: Instruments) {
    const { CACHE_DISK_SIZE_BYTES: maxBytes = 0, CACHE_MAX_SIZE_BYTES: memoryBytes } = settings;
    const spareBytes = SPARE_SEGMENTS * Math.max(segmentBytesFor(maxBytes), settings.CACHE_BLOCK_SIZE_BYTES);
    this.folder = folder;
    this.maxBytes = maxBytes;
    this.clock = instruments.clock;
    this.startedAt = this.clock.now();
    this.idleLimitMs = settings.CACHE_TTI_SECONDS * 1000;
    this.faults = new DiskFaults(instruments);
    this.index = new DiskIndex({
      maxWeight: Math.max(maxBytes / 2, maxBytes - spareBytes),
      maxEntries: Math.floor((memoryBytes * MAX_INDEX_SHARE_OF_MEMORY) / INDEX_ENTRY_BYTES),
    });
    this.segments = new Segments(folder, maxBytes, this.index, this.faults);
    const maxUnwritten = Math.max(MIN_UNWRITTEN_BYTES, inFlightBytes(memoryBytes));
    this.writer = new Writer(this.segments, this.index, maxUnwritten, this.faults, this.clock);
    this.reads = new ReadQueue(this.faults);
    this.index.onRemove = (slot): void => {
      this.writer.cancel(slot);
      this.segments.vacate(slot);
    };
    this.stopTicking = every(this.clock, TICK_MS, () => this.tick());
    instruments.metrics.gauge('cache.disk_size_bytes', () => this.segments.sizeBytes);
  }

  get stats(): DiskStats {
    const { metrics, counts } = this.faults;
    return {
      sizeBytes: this.segments.sizeBytes,
      maxSizeBytes: this.maxBytes,
      entries: this.index.size,
      readBytes: metrics.total('cache.disk_read_bytes'),
      writtenBytes: metrics.total('cache.disk_written_bytes'),
      faults: { ...counts },
    };
  }

  /** Indexes the files that an earlier process left. If that takes long, it continues in the background. */
  async start(): Promise<void> {
    await within(this.clock, START_PATIENCE_MS, this.writer.work());
  }

  /** The record that a read would get now. */
  find(key: string): Entry | undefined {
    const slot = this.index.find(key);
    return slot !== undefined && this.isOffered(slot, nameInKey(key)) ? this.index.entryAt(slot) : undefined;
  }

  has(key: string): boolean {
    return this.find(key) !== undefined;
  }

  hasBlocksOf(name: string): boolean {
    return this.index
      .slotsOf(name)
      .some((slot) => this.index.contentOf(slot) !== undefined && this.isOffered(slot, name));
  }

  blocksIn(source: BlockSource, span: Span): Span[] {
    const { name, blockSize, content } = source;
    if (lengthOf(span) <= MAX_LOOKUPS * blockSize)
      return [...cut(align(span, blockSize, content.size), blockSize)].filter((it) => this.has(blockKey(source, it)));
    const id = contentId(source);
    return this.index
      .slotsOf(name)
      .filter((slot) => this.index.contentOf(slot) === id && this.isOffered(slot, name))
      .flatMap((slot) => this.index.spanOf(slot, (offset) => blockAt(source, offset)) ?? [])
      .filter((block) => overlap(block, span) > 0);
  }

  /** Notes a read that was served from memory. Otherwise the most read records would look idle to the disk. */
  touch(key: string): void {
    const slot = this.index.find(key);
    if (slot !== undefined) this.noteRead(slot);
  }

  /** Unlike `find`, this also returns a block that only a pin keeps. The record may be dropped while it is read. */
  async read(key: string, countsAsUse = true): Promise<(DiskRecord & { entry: Entry }) | undefined> {
    const slot = this.index.find(key);
    if (slot === undefined) return undefined;
    const entry = this.index.entryAt(slot);
    if (countsAsUse) this.noteRead(slot);
    const waiting = this.writer.waitingAt(slot);
    const record = waiting ? { ...waiting } : await this.reads.run(() => this.segments.read(entry));
    if (!record) return undefined;
    if (record.key !== key || record.state === 'erased') {
      if (this.index.isCurrent(entry)) this.index.remove(slot);
      return undefined;
    }
    this.faults.metrics.count('cache.disk_read_bytes', record.body.length);
    return Object.assign(record, { entry });
  }

  pin(source: ContentSource, span: Span): () => void {
    return this.index.pin(source, span);
  }

  putBlock(key: string, data: Bytes): void {
    if (!this.has(key)) this.put({ key, state: 'settled', meta: '', body: joined(data) });
  }

  /** Undefined if the record is not accepted. Either way, any earlier record with this key is removed. */
  put(record: DiskRecord): Entry | undefined {
    this.remove(record.key);
    if (this.isClosed) return undefined;
    if (!this.writer.hasRoom) return void this.faults.report('skipped');
    const lingering = this.index.find(record.key);
    if (lingering !== undefined) this.index.remove(lingering);
    const entry = this.index.add(record.key, recordBytes(record));
    if (!entry) return undefined;
    if (this.idleLimitMs > 0) this.readAt.set(entry.slot, this.clock.now());
    this.writer.add(entry, record);
    return entry;
  }

  settle(entry: Entry): void {
    const waiting = this.writer.waitingAt(entry.slot);
    if (waiting) waiting.state = 'settled';
    this.writer.later(async () => {
      const place = this.index.isCurrent(entry) ? this.segments.placeOf(entry.slot) : undefined;
      await place?.segment.mark(place.offset, 'settled');
    });
  }

  remove(key: string): void {
    const slot = this.index.find(key);
    if (slot !== undefined) this.erase(slot);
  }

  drop(name: string, only?: ContentSource): boolean {
    const id = only && contentId(only);
    const slots = this.index.slotsOf(name).filter((slot) => !only || this.index.contentOf(slot) === id);
    for (const slot of slots) this.erase(slot);
    return slots.length > 0;
  }

  purge(matches: (name: string) => boolean): void {
    // Too many purges: replace the two oldest with one that matches every name. Dropping too much is always safe.
    const oldest = this.purges.length >= MAX_PENDING_PURGES ? this.purges.splice(0, 2).at(-1) : undefined;
    if (oldest) this.purges.unshift({ matches: () => true, upTo: oldest.upTo });
    this.purges.push({ matches, upTo: this.index.lastSerial });
    this.writer.later(() => this.sweep());
  }

  /** Writes the queued records, and each file's list of records, which makes the next start quick. */
  async close(): Promise<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    this.stopTicking();
    await within(this.clock, STOP_PATIENCE_MS, this.writer.finish());
    await this.folder.close();
  }

  private isOffered(slot: Slot, name: string): boolean {
    if (this.reads.isStalled || this.index.isLingering(slot) || this.isPurged(slot, name)) return false;
    return (
      this.idleLimitMs === 0 || this.clock.now() < Math.max(this.readAt.get(slot), this.startedAt) + this.idleLimitMs
    );
  }

  private isPurged(slot: Slot, name: string): boolean {
    return this.purges.some(({ matches, upTo }) => this.index.entryAt(slot).serial <= upTo && matches(name));
  }

  private noteRead(slot: Slot): void {
    this.index.touch(slot);
    if (this.idleLimitMs > 0) this.readAt.set(slot, this.clock.now());
  }

  /**
   * A head is also marked as erased in its file, so that a restart does not bring it back. A block needs no mark, since
   * it is never served without a head.
   */
  private erase(slot: Slot): void {
    const place = this.index.contentOf(slot) === undefined ? this.segments.placeOf(slot) : undefined;
    this.index.retire(slot);
    if (!place) return;
    // A file with no live records is about to be deleted, so it needs no mark.
    this.writer.later(async () =>
      place.segment.liveBytes > 0 ? place.segment.mark(place.offset, 'erased') : undefined,
    );
  }

  private async sweep(): Promise<void> {
    if (this.purges.length === 0) return;
    const swept = new Set(this.purges);
    const visit = (key: string): void => {
      const [slot, name] = [this.index.find(key), nameInKey(key)];
      if (slot !== undefined && this.isPurged(slot, name)) this.erase(slot);
    };
    for (const key of this.writer.waitingKeys()) visit(key);
    await this.segments.forEachKey(visit);
    this.purges = this.purges.filter((purge) => !swept.has(purge));
  }

  private tick(): void {
    this.reads.tick();
    this.index.removeUnpinned();
    this.onTick();
    // Retries a sweep that was dropped from the queue. It also wakes the writer, which deletes empty files.
    this.writer.later(() => this.sweep());
  }
}
