import { type Clock, every, within } from '../../../lib/async/clock.ts';
import { ownTurn, Pace, workFor } from '../../../lib/async/pace.ts';
import type { LowerTier } from '../../../lib/blocks/blocks.ts';
import { type BlockSource, isUnit, nameInKey } from '../../../lib/blocks/layout.ts';
import type { Pin } from '../../../lib/blocks/pin.ts';
import { Column, type Slot } from '../../../lib/cache/columns.ts';
import { PurgedPrefixes } from '../../../lib/cache/purged-prefixes.ts';
import type { DiskStats } from '../../../lib/fleet/peer.ts';
import type { Shares } from '../../../lib/fleet/shares.ts';
import { type Bytes, joined, MiB } from '../../../lib/memory/bytes.ts';
import { inFlightBytes } from '../../../lib/memory/plan.ts';
import type { ContentSource } from '../../../lib/s3/content.ts';
import type { Span } from '../../../lib/s3/range.ts';
import type { Settings } from '../../../lib/settings/settings.ts';
import type { Instruments } from '../../../lib/telemetry/instruments.ts';
import { contentId, DiskIndex, type Entry, INDEX_ENTRY_BYTES } from './disk-index.ts';
import { DiskFaults } from './faults.ts';
import type { Folder } from './folder.ts';
import { type DiskRecord, recordBytes } from './format.ts';
import { ReadQueue } from './read-queue.ts';
import { formatFor } from './segment-files.ts';
import { Segments, segmentBytesFor } from './segments.ts';
import { VolumeWatch } from './volume.ts';
import { Writer } from './writer.ts';

export type DiskSettings = Partial<Pick<Settings, 'CACHE_DISK_SIZE_BYTES' | 'CACHE_DISK_KEY'>> &
  Pick<Settings, 'CACHE_MAX_SIZE_BYTES' | 'CACHE_BLOCK_SIZE_BYTES' | 'CACHE_TTI_SECONDS'>;

const TICK_MS = 250;
/** This many segments of space are kept free of live records, so that little has to be copied to make room. */
const SPARE_SEGMENTS = 4;
const MAX_INDEX_SHARE_OF_MEMORY = 0.5;
const MIN_UNWRITTEN_BYTES = 24 * MiB;
/** Besides one queueful, blocks that wait for the queue may take this much: all that fetches can have in flight. */
const WAITING_SHARE_OF_MEMORY = 1 / 8;
/** One call goes through no more of an object's blocks. To drop more than this, a sweep is used. */
const MAX_BLOCKS_AT_ONCE = 8192;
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
  private readonly purges = new PurgedPrefixes();
  private sweeping: AsyncGenerator<void> | undefined;
  private readonly readAt = new Column(Float64Array);
  /** The shares have changed, and the records have yet to be moved under them. */
  private isRegroupingDue = false;
  /** Reads have been timed since then. */
  private startedAt: number;
  private idleLimitMs: number;
  private isClosed = false;
  private readonly stopTicking: () => void;
  private readonly folder: Folder;
  private readonly clock: Clock;

  constructor(
    folder: Folder,
    private readonly settings: DiskSettings,
    instruments: Instruments,
  ) {
    const { CACHE_DISK_SIZE_BYTES: maxBytes = 0, CACHE_MAX_SIZE_BYTES: memoryBytes } = settings;
    this.folder = folder;
    this.clock = instruments.clock;
    this.startedAt = this.clock.now();
    this.idleLimitMs = settings.CACHE_TTI_SECONDS * 1000;
    this.faults = new DiskFaults(instruments);
    this.index = new DiskIndex({
      maxWeight: this.liveBytesIn(maxBytes),
      maxEntries: maxEntriesFor(memoryBytes),
    });
    const format = formatFor(settings.CACHE_DISK_KEY);
    this.segments = new Segments(folder, format, maxBytes, this.index, this.faults, instruments.log);
    const queueBytes = Math.max(MIN_UNWRITTEN_BYTES, inFlightBytes(memoryBytes));
    const limits = { queueBytes, waitingBytes: queueBytes + memoryBytes * WAITING_SHARE_OF_MEMORY };
    this.writer = new Writer(this.segments, this.index, limits, this.faults, this.clock);
    const watch = folder.volume && new VolumeWatch(folder.volume, this.segments, maxBytes, this.faults, instruments);
    this.writer.background = async (): Promise<boolean> => {
      const fitting = watch && (await watch.checkIfDue());
      if (fitting) this.resize(fitting);
      return this.sweepOneFile();
    };
    this.segments.onCopied = (key): void => void this.review(key);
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
      maxSizeBytes: this.segments.maxBytes,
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

  /** Takes up these shares, and the settings as they are now. */
  reload(shares: Shares): void {
    if (this.idleLimitMs === 0) this.startedAt = this.clock.now();
    this.idleLimitMs = this.settings.CACHE_TTI_SECONDS * 1000;
    this.index.limitEntries(maxEntriesFor(this.settings.CACHE_MAX_SIZE_BYTES));
    if (this.index.follow(shares) && this.index.size > 0) this.isRegroupingDue = true;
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
    return this.index.blocksOf(name, MAX_BLOCKS_AT_ONCE).some((slot) => this.isOffered(slot, name));
  }

  /** Leaves out what was written with another block size. */
  blocksIn(source: BlockSource, span: Span): Span[] {
    return this.index
      .blocksIn(source, span)
      .filter((slot) => this.isOffered(slot, source.name))
      .map((slot) => this.index.spanOf(slot))
      .filter((stored) => isUnit(source, stored));
  }

  /** The keys of the records that were read again, or of the others, in short lists with a pause before each. */
  async *keys(reused: boolean): AsyncGenerator<string[]> {
    const pace = new Pace();
    for await (const listed of this.segments.keys(this.writer.waitingKeys())) {
      const keys: string[] = [];
      for (const { key } of listed) {
        const entry = this.find(key);
        if (entry && this.index.isReused(entry.slot) === reused) keys.push(key);
        if (!pace.isDue(workFor(key))) continue;
        yield keys.splice(0);
        await ownTurn();
      }
      yield keys;
    }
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

  pin(source: ContentSource, pin: Pin): () => void {
    return this.index.pin(source, pin);
  }

  /**
   * Resolves once the disk has taken the block, or has given up on it. A healthy disk makes the caller wait for room in
   * its queue, and a slow or stalled one skips the block. It does nothing for a block that the disk has or has queued.
   */
  async putBlock(key: string, data: Bytes): Promise<void> {
    if (this.isClosed || this.has(key)) return;
    if (this.reads.isStalled || !this.writer.takesBlocks) return this.faults.report('skipped');
    this.remove(key);
    // A record that is still there is pinned, and must not be put at risk for a copy of itself.
    if (this.index.find(key) !== undefined) return;
    const record: DiskRecord = { key, state: 'settled', meta: '', body: joined(data) };
    const entry = this.admit(record);
    return entry && this.writer.addBlock(entry, record);
  }

  /** Stores a head. Undefined if it is not accepted. Either way, any earlier record with this key is removed. */
  put(record: DiskRecord): Entry | undefined {
    this.remove(record.key);
    if (this.isClosed) return undefined;
    if (!this.writer.hasRoom) return void this.faults.report('skipped');
    const entry = this.admit(record);
    if (entry) this.writer.add(entry, record);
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
    const blocks = this.index.blocksOf(name, MAX_BLOCKS_AT_ONCE);
    const slots = only
      ? blocks.filter((slot) => this.index.contentOf(slot) === id)
      : this.index.headsOf(name).concat(blocks);
    for (const slot of slots) this.erase(slot);
    if (blocks.length === MAX_BLOCKS_AT_ONCE) this.purge(pathOf(name, id));
    return slots.length > 0;
  }

  purge(prefix: string): void {
    this.purges.add(prefix, this.index.lastSerial);
    void this.writer.work();
  }

  /** Writes the queued records, and each file's list of records, which makes the next start quick. */
  async close(): Promise<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    this.stopTicking();
    await within(this.clock, STOP_PATIENCE_MS, this.writer.finish());
    await this.folder.close();
  }

  private liveBytesIn(maxBytes: number): number {
    const spareBytes = SPARE_SEGMENTS * Math.max(segmentBytesFor(maxBytes), this.settings.CACHE_BLOCK_SIZE_BYTES);
    return Math.max(maxBytes / 2, maxBytes - spareBytes);
  }

  private resize(maxBytes: number): void {
    this.segments.maxBytes = maxBytes;
    if (this.index.limitBytes(this.liveBytesIn(maxBytes))) this.isRegroupingDue = true;
  }

  private admit(record: DiskRecord): Entry | undefined {
    const entry = this.index.add(record.key, recordBytes(record, this.segments.format));
    if (entry && this.idleLimitMs > 0) this.readAt.set(entry.slot, this.clock.now());
    return entry;
  }

  private isOffered(slot: Slot, name: string): boolean {
    if (this.reads.isStalled || this.index.isLingering(slot) || this.isPurged(slot, name)) return false;
    return (
      this.idleLimitMs === 0 || this.clock.now() < Math.max(this.readAt.get(slot), this.startedAt) + this.idleLimitMs
    );
  }

  private isPurged(slot: Slot, name: string): boolean {
    if (this.purges.isEmpty) return false;
    return this.index.entryAt(slot).serial <= this.purges.latestOver(pathOf(name, this.index.contentOf(slot)));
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

  /** Applies the purges and the shares to one record. Returns the slot that the key had. */
  private review(key: string): Slot | undefined {
    const slot = this.index.find(key);
    if (slot !== undefined && this.isPurged(slot, nameInKey(key))) this.erase(slot);
    else if (slot !== undefined) this.index.reassign(slot, key);
    return slot;
  }

  /** Only the files know the records' names, so both purges and new shares need a sweep. Resolves to whether one is left. */
  private async sweepOneFile(): Promise<boolean> {
    const hasWork = (): boolean => !this.purges.isEmpty || this.isRegroupingDue || this.sweeping !== undefined;
    if (!hasWork()) return false;
    this.sweeping ??= this.sweep();
    if ((await this.sweeping.next()).done) this.sweeping = undefined;
    return hasWork();
  }

  private async *sweep(): AsyncGenerator<void> {
    this.isRegroupingDue = false;
    this.purges.beginSweep();
    const pace = new Pace();
    for (const key of this.writer.waitingKeys()) {
      this.review(key);
      if (pace.isDue(workFor(key))) await ownTurn();
    }
    yield* this.segments.visitKeys((key) => this.review(key));
    this.purges.endSweep();
  }

  private tick(): void {
    this.reads.tick();
    this.index.removeUnpinned();
    this.onTick();
    this.writer.tick();
  }
}

function maxEntriesFor(memoryBytes: number): number {
  return Math.floor((memoryBytes * MAX_INDEX_SHARE_OF_MEMORY) / INDEX_ENTRY_BYTES);
}

/** What a purge's prefix is compared with. It lets a purge also name just one object, or one content of it. */
function pathOf(name: string, content: number | undefined): string {
  return content === undefined ? `${name}\0` : `${name}\0${content}\0`;
}
