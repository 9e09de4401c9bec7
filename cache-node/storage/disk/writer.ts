import type { Clock } from '../../../lib/async/clock.ts';
import type { Slot } from '../../../lib/cache/columns.ts';
import type { DiskIndex, Entry } from './disk-index.ts';
import type { DiskFaults } from './faults.ts';
import type { DiskRecord } from './format.ts';
import type { Segments, Unwritten } from './segments.ts';

/** After a failure, no new records are accepted for this long. */
const REST_MS = 5000;
const MAX_CHORES = 100_000;
/** What a waiting record takes in memory besides its bytes. */
const RECORD_OVERHEAD_BYTES = 500;

/** Makes every change to the files, one at a time and in the background. Records are skipped if it falls behind. */
export class Writer {
  private readonly unwritten = new Map<Slot, Unwritten>();
  private unwrittenBytes = 0;
  private chores: (() => Promise<void>)[] = [];
  private working: Promise<void> | undefined;
  private isLoaded = false;
  private restUntil = -Infinity;
  private readonly segments: Segments;
  private readonly index: DiskIndex;
  private readonly maxUnwrittenBytes: number;
  private readonly faults: DiskFaults;
  private readonly clock: Clock;

  constructor(segments: Segments, index: DiskIndex, maxUnwrittenBytes: number, faults: DiskFaults, clock: Clock) {
    this.segments = segments;
    this.index = index;
    this.maxUnwrittenBytes = maxUnwrittenBytes;
    this.faults = faults;
    this.clock = clock;
  }

  get hasRoom(): boolean {
    return this.unwrittenBytes < this.maxUnwrittenBytes && this.clock.now() >= this.restUntil;
  }

  waitingAt(slot: Slot): DiskRecord | undefined {
    return this.unwritten.get(slot)?.record;
  }

  waitingKeys(): string[] {
    return [...this.unwritten.values()].map(({ record }) => record.key);
  }

  add({ slot, serial }: Entry, record: DiskRecord): void {
    this.unwritten.set(slot, { slot, serial, record });
    this.unwrittenBytes += this.costOf(slot);
    void this.work();
  }

  cancel(slot: Slot): void {
    if (this.unwritten.delete(slot)) this.unwrittenBytes -= this.costOf(slot);
  }

  /** Queues a task. It may never run, if the disk fails or too many are queued. */
  later(chore: () => Promise<void>): void {
    if (this.chores.length < MAX_CHORES) this.chores.push(chore);
    void this.work();
  }

  /** Resolves when there is nothing left to do, or the disk has failed. */
  work(): Promise<void> {
    if (this.clock.now() >= this.restUntil) this.working ??= this.catchUp();
    return this.working ?? Promise.resolve();
  }

  async finish(): Promise<void> {
    await this.work();
    this.restUntil = Infinity;
    await this.segments.close().catch((error) => this.faults.report('write', error));
  }

  private async catchUp(): Promise<void> {
    try {
      await (this.isLoaded ? undefined : this.segments.load());
      this.isLoaded = true;
      do {
        for (const chore of this.chores.splice(0)) await chore();
        await this.segments.removeEmpty();
        const batch = this.nextBatch();
        if (batch.length > 0) await this.segments.write(batch);
        for (const entry of batch) if (this.index.isCurrent(entry)) this.cancel(entry.slot);
      } while (this.unwritten.size > 0 || this.chores.length > 0);
    } catch (error) {
      this.faults.report('write', error);
      this.restUntil = this.clock.now() + REST_MS;
      for (const slot of this.unwritten.keys()) this.index.remove(slot);
    }
    this.working = undefined;
  }

  private nextBatch(): Unwritten[] {
    const batch: Unwritten[] = [];
    let bytes = 0;
    for (const entry of this.unwritten.values()) {
      bytes += this.costOf(entry.slot);
      if (batch.length > 0 && bytes > this.segments.batchBytes) break;
      batch.push(entry);
    }
    return batch;
  }

  private costOf(slot: Slot): number {
    return this.index.lengthOf(slot) + RECORD_OVERHEAD_BYTES;
  }
}
