import { ownTurn, Pace, workFor } from '../../../lib/async/pace.ts';
import { isBlockKey } from '../../../lib/blocks/layout.ts';
import { Column, Links, type Slot } from '../../../lib/cache/columns.ts';
import { GiB, MiB, NO_BYTES } from '../../../lib/memory/bytes.ts';
import type { Log } from '../../../lib/telemetry/log.ts';
import type { DiskIndex, Entry } from './disk-index.ts';
import type { DiskFaults } from './faults.ts';
import type { Folder } from './folder.ts';
import { type DiskRecord, type Format, listedBytes, readListing, recordBytes } from './format.ts';
import type { Segment, SegmentHome } from './segment.ts';
import { createSegment, findSegments, numberOf } from './segment-files.ts';

export interface Unwritten extends Entry {
  record: DiskRecord;
}

export interface Place {
  segment: Segment;
  offset: number;
}

/** Each segment keeps a file open. */
const MAX_SEGMENTS = 4096;
/** At most this share of a segment is copied when it is removed, so copying never more than doubles the writes. */
const MAX_KEPT_SHARE = 0.5;
/** The same for records that the rules' limits and reserves protect. */
const MAX_OWED_SHARE = 0.9;
const MAX_BATCH_BYTES = 2 * MiB;

export function segmentBytesFor(maxBytes: number): number {
  return Math.ceil(Math.min(maxBytes / 128, Math.max(64 * MiB, (2 * maxBytes) / MAX_SEGMENTS), GiB));
}

/**
 * The segment files, and where each record is in them. The index decides which records are live. When space is short,
 * the segment with the smallest live share is removed, and those of its records that were read again are copied. The
 * copies go to separate segments, so that a scan of new objects does not force them to be copied again. A segment
 * stays if it has pinned records that cannot be copied. So does one with records that are owed room, unless no other
 * segment can go.
 *
 * Calls that change files must not overlap.
 */
export class Segments {
  /** Called for a record that has been copied, perhaps to a segment that a sweep has passed. */
  onCopied: (key: string) => void = () => {};
  private readonly all = new Set<Segment>();
  private readonly open: { fresh?: Segment | undefined; kept?: Segment | undefined } = {};
  private readonly segmentOf: (Segment | undefined)[] = [];
  private readonly offsets = new Column(Int32Array);
  private readonly home: SegmentHome;
  private nextId = 0;

  constructor(
    folder: Folder,
    readonly format: Format,
    public maxBytes: number,
    private readonly index: DiskIndex,
    private readonly faults: DiskFaults,
    private readonly log: Log,
  ) {
    this.home = { folder, format, links: new Links() };
  }

  get batchBytes(): number {
    return Math.min(MAX_BATCH_BYTES, this.segmentBytes);
  }

  get sizeBytes(): number {
    let sum = 0;
    for (const { claimedBytes } of this.all) sum += claimedBytes;
    return sum;
  }

  placeOf(slot: Slot): Place | undefined {
    const segment = this.segmentOf[slot];
    return segment && { segment, offset: this.offsets.get(slot) };
  }

  vacate(slot: Slot): void {
    const segment = this.segmentOf[slot];
    if (!segment) return;
    segment.slots.remove(slot);
    segment.liveBytes -= this.index.lengthOf(slot);
    this.segmentOf[slot] = undefined;
  }

  /** Indexes what an earlier process left, oldest first. */
  async load(): Promise<void> {
    const found = await findSegments(this.home, this.log);
    this.nextId = Math.max(0, ...found.slice(-1).map(numberOf)) + 1;
    this.all.clear();
    for (const segment of found) this.all.add(segment);
    for (const oldest of this.all) {
      if (this.sizeBytes <= this.maxBytes) break;
      await this.remove(oldest);
    }
    const pace = new Pace();
    for (const segment of this.all) {
      try {
        await segment.open('existing');
        for (const { key, offset, length } of readListing(await segment.listing(), this.format)) {
          this.inherit(key, length, { segment, offset });
          if (pace.isDue(workFor(key))) await ownTurn();
        }
      } catch (error) {
        this.faults.report('read', error);
      }
    }
  }

  /**
   * Calls `visit` with every key in the files, and pauses after each file so that the files may be changed. Drops a
   * record whose key cannot be read, or a purge would miss it.
   */
  async *visitKeys(visit: (key: string) => Slot | undefined): AsyncGenerator<void> {
    const pace = new Pace();
    for (const segment of [...this.all]) {
      if (!this.all.has(segment)) continue;
      const listing = await segment.listing().catch((error: unknown) => this.faults.report('read', error));
      const visited = new Set<Slot | undefined>();
      for (const { key } of readListing(listing ?? NO_BYTES, this.format)) {
        visited.add(visit(key));
        if (pace.isDue(workFor(key))) await ownTurn();
      }
      const unvisited = [...segment.slots].filter((slot) => !visited.has(slot));
      if (listing && unvisited.length > 0) this.faults.report('damaged');
      for (const slot of unvisited) this.index.remove(slot);
      yield;
    }
  }

  /** The keys that each file lists, newest first. Unlike `visitKeys`, this may run beside the writer. */
  async *keys(unwritten: string[]): AsyncGenerator<Iterable<{ key: string }>> {
    yield unwritten.map((key) => ({ key }));
    for (const segment of [...this.all].reverse()) {
      const listing = this.all.has(segment) ? await segment.listing().catch(() => undefined) : undefined;
      if (listing) yield readListing(listing, this.format);
    }
  }

  /** False if nothing was written, because pinned records leave no room. */
  async write(batch: Unwritten[]): Promise<boolean> {
    const needed = bytesOf(batch, this.format) + this.segmentBytes;
    const hasRoom = (): boolean =>
      this.all.size === 0 || (this.sizeBytes + needed <= this.maxBytes && this.all.size < MAX_SEGMENTS);
    const worth = (segment: Segment): number => (this.isOpen(segment) ? 2 : segment.liveBytes / (segment.length || 1));
    for (const keepsOwed of [true, false]) {
      for (const victim of hasRoom() ? [] : [...this.all].sort((a, b) => worth(a) - worth(b)))
        if ((await this.reclaim(victim, keepsOwed)) && hasRoom()) break;
    }
    if (!hasRoom()) return false;
    await this.append('fresh', batch);
    return true;
  }

  async removeEmpty(): Promise<void> {
    for (const segment of this.all) if (segment.liveBytes === 0) await this.remove(segment);
  }

  /** Gives up the files that somebody has deleted, which take space while they are open. Returns whether there were any. */
  async removeLost(exists: (stem: string) => Promise<boolean>): Promise<boolean> {
    const [oldest] = this.all;
    // Whoever clears a folder out takes its oldest file too.
    if (!oldest || (await exists(oldest.stem))) return false;
    for (const segment of this.all) if (!(await exists(segment.stem))) await this.remove(segment);
    return true;
  }

  async close(): Promise<void> {
    for (const segment of this.all) {
      if (this.sizeBytes <= this.maxBytes) await segment.seal().catch((error) => this.faults.report('write', error));
      await segment.close();
    }
  }

  /** Undefined if the record is unreadable or damaged. It then leaves the index, unless it has moved meanwhile. */
  async read(entry: Entry): Promise<DiskRecord | undefined> {
    const place = this.index.isCurrent(entry) ? this.placeOf(entry.slot) : undefined;
    if (!place) return undefined;
    let failure: unknown;
    try {
      const record = await place.segment.read(place.offset, this.index.lengthOf(entry.slot));
      if (record) return record;
    } catch (error) {
      failure = error;
    }
    this.faults.report(failure ? 'read' : 'damaged', failure);
    if (this.index.isCurrent(entry) && this.segmentOf[entry.slot] === place.segment) this.index.remove(entry.slot);
    return undefined;
  }

  private get segmentBytes(): number {
    return segmentBytesFor(this.maxBytes);
  }

  private inherit(key: string, length: number, place: Place): void {
    const other = this.index.find(key);
    // A record that is not in a file yet was added by this process, so it is newer than this one.
    if (other !== undefined && !this.segmentOf[other]) return;
    if (other !== undefined) this.index.remove(other);
    const entry = this.index.add(key, length, true);
    if (entry) this.place(entry.slot, place);
  }

  private place(slot: Slot, { segment, offset }: Place): void {
    this.vacate(slot);
    this.segmentOf[slot] = segment;
    this.offsets.set(slot, offset);
    segment.slots.push(slot);
    segment.liveBytes += this.index.lengthOf(slot);
  }

  private async append(kind: 'fresh' | 'kept', batch: Unwritten[]): Promise<void> {
    const segment = this.open[kind] ?? (await this.create());
    const start = segment.length;
    this.open[kind] = undefined;
    await segment.append(batch.map(({ record }) => record));
    this.faults.metrics.count('cache.disk_written_bytes', segment.length - start);
    const dropped: number[] = [];
    let offset = start;
    for (const entry of batch) {
      if (this.index.isCurrent(entry)) this.place(entry.slot, { segment, offset });
      else if (!isBlockKey(entry.record.key)) dropped.push(offset);
      offset += recordBytes(entry.record, this.format);
    }
    if (kind === 'kept') for (const { record } of batch) this.onCopied(record.key);
    for (const at of dropped) await segment.mark(at, 'erased');
    if (segment.isFull(this.segmentBytes)) await segment.seal();
    else this.open[kind] = segment;
  }

  private async create(): Promise<Segment> {
    const segment = await createSegment(this.home, this.nextId++);
    this.all.add(segment);
    return segment;
  }

  private isOpen(segment: Segment): boolean {
    return segment === this.open.fresh || segment === this.open.kept;
  }

  /** Returns whether the segment was removed. */
  private async reclaim(victim: Segment, keepsOwed: boolean): Promise<boolean> {
    const { index } = this;
    const slotsThat = (test: 'isPinned' | 'isOwedRoom' | 'isReused'): Slot[] =>
      [...victim.slots].filter((slot) => index[test](slot));
    const bytesIn = (slots: Slot[]): number => slots.reduce((sum, slot) => sum + index.lengthOf(slot), 0);
    const [length, free] = [this.isOpen(victim) ? 0 : victim.length, this.maxBytes - this.sizeBytes];
    const [pinned, owed] = [slotsThat('isPinned'), slotsThat('isOwedRoom')];
    if (bytesIn(pinned) > length * MAX_KEPT_SHARE) return false;
    const needed = [...new Set([...pinned, ...owed])];
    if (keepsOwed && owed.length > 0) {
      if (bytesIn(needed) > Math.min(length * MAX_OWED_SHARE, free)) return ownTurn().then(() => false);
      const rest = Math.min(length * MAX_KEPT_SHARE, free) - bytesIn(needed);
      await this.copy(needed, free);
      await this.copy(slotsThat('isReused'), Math.min(rest, this.maxBytes - this.sizeBytes));
    } else
      await this.copy([...new Set([...needed, ...slotsThat('isReused')])], Math.min(length * MAX_KEPT_SHARE, free));
    // A response may also have pinned a record during the copying.
    if (slotsThat('isPinned').length > 0) return false;
    await this.remove(victim);
    return true;
  }

  /** Copies as many of the records as fit in `allowance` bytes. */
  private async copy(wanted: Slot[], allowance: number): Promise<void> {
    let batch: Unwritten[] = [];
    let batchBytes = 0;
    for (const entry of wanted.map((slot) => this.index.entryAt(slot))) {
      const record = this.index.lengthOf(entry.slot) <= allowance ? await this.read(entry) : undefined;
      const bytes = record ? bytesOf([{ record }], this.format) : Infinity;
      if (!record || bytes > allowance) continue;
      allowance -= bytes;
      batch.push({ ...entry, record });
      batchBytes += bytes;
      if (batchBytes < this.batchBytes) continue;
      await this.append('kept', batch);
      [batch, batchBytes] = [[], 0];
    }
    if (batch.length > 0) await this.append('kept', batch);
  }

  private dropRecords(segment: Segment): void {
    while (!segment.slots.isEmpty) this.index.remove(segment.slots.oldest);
  }

  /** A file that cannot be removed goes on counting against the size. */
  private async remove(segment: Segment): Promise<void> {
    this.dropRecords(segment);
    for (const kind of ['fresh', 'kept'] as const) if (this.open[kind] === segment) this.open[kind] = undefined;
    await segment.close();
    await this.home.folder.remove(segment.stem);
    this.all.delete(segment);
  }
}

/** The most that a batch can add to the disk, including its listing entries and a new segment's trailer. */
function bytesOf(batch: Pick<Unwritten, 'record'>[], format: Format): number {
  return batch.reduce(
    (sum, { record }) => sum + recordBytes(record, format) + listedBytes(record.key),
    format.trailerBytes,
  );
}
