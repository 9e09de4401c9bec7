import type { Clock } from '../../../lib/async/clock.ts';
import type { Slot } from '../../../lib/cache/columns.ts';
import { MiB } from '../../../lib/memory/bytes.ts';
import type { DiskIndex, Entry } from './disk-index.ts';
import type { DiskFaults } from './faults.ts';
import type { DiskRecord } from './format.ts';
import type { Segments, Unwritten } from './segments.ts';

/** After a failure, no new records are accepted for this long. */
const REST_MS = 5000;
const MAX_CHORES = 100_000;
/** What a waiting record takes in memory besides its bytes. */
const RECORD_OVERHEAD_BYTES = 500;

/** Blocks leave the rest of the queue to heads, which have nobody to wait for them. */
const BLOCKS_SHARE_OF_QUEUE = 3 / 4;
/** A disk is slow if it writes less than this in so many ticks while blocks wait. Our own freeze is one tick. */
const HEALTHY = { bytes: 32 * MiB, ticks: 4 };

export interface WriterLimits {
  queueBytes: number;
  /** For the blocks that wait for room in the queue. Their callers account for that memory. */
  waitingBytes: number;
}

/**
 * Makes every change to the files, one at a time and in the background. While the disk is healthy, a block waits for
 * room in the queue. A slow disk makes nobody wait: what does not fit is skipped, until the queue has emptied.
 */
export class Writer {
  /** One step of a long task, which takes turns with the writes. Resolves to whether there is more to do. */
  background: () => Promise<boolean> = async () => false;
  /** The records in the queue, followed by those that wait for room in it. */
  private readonly unwritten = new Map<Slot, Unwritten>();
  private queuedBytes = 0;
  private readonly waiters = new Map<Slot, () => void>();
  private waitingBytes = 0;
  private progress = { bytes: 0, ticks: 0 };
  private isSlow = false;
  private chores: (() => Promise<void>)[] = [];
  private working: Promise<void> | undefined;
  /** Whether there may be work that the current round of `catchUp` has not seen. */
  private wasCalled = false;
  private isLoaded = false;
  private restUntil = -Infinity;

  constructor(
    private readonly segments: Segments,
    private readonly index: DiskIndex,
    private readonly limits: WriterLimits,
    private readonly faults: DiskFaults,
    private readonly clock: Clock,
  ) {}

  get hasRoom(): boolean {
    return this.queuedBytes < this.limits.queueBytes && this.clock.now() >= this.restUntil;
  }

  get takesBlocks(): boolean {
    if (this.clock.now() < this.restUntil) return false;
    return this.hasRoomForBlocks || (!this.isSlow && this.waitingBytes < this.limits.waitingBytes);
  }

  waitingAt(slot: Slot): DiskRecord | undefined {
    return this.unwritten.get(slot)?.record;
  }

  waitingKeys(): string[] {
    return [...this.unwritten.values()].map(({ record }) => record.key);
  }

  add({ slot, serial }: Entry, record: DiskRecord): void {
    this.unwritten.set(slot, { slot, serial, record });
    this.queuedBytes += this.costOf(slot);
    void this.work();
  }

  /** Resolves when the block is in the queue, or has been given up. It can be read and dropped meanwhile. */
  async addBlock({ slot, serial }: Entry, record: DiskRecord): Promise<void> {
    if (this.hasRoomForBlocks) return this.add({ slot, serial }, record);
    this.unwritten.set(slot, { slot, serial, record });
    this.waitingBytes += this.costOf(slot);
    return new Promise((resolve) => this.waiters.set(slot, resolve));
  }

  cancel(slot: Slot): void {
    if (!this.unwritten.delete(slot)) return;
    this.endWait(slot);
    this.queuedBytes -= this.costOf(slot);
    if (this.unwritten.size === 0) this.isSlow = false;
    for (const next of this.waiters.keys()) {
      if (!this.hasRoomForBlocks) break;
      this.endWait(next);
    }
  }

  /** Gives up on the waiting blocks if the disk is slow. It also retries failed work, and deletes empty files. */
  tick(): void {
    void this.work();
    if (this.waiters.size === 0 || this.progress.bytes >= HEALTHY.bytes) this.progress = { bytes: 0, ticks: 0 };
    else if (++this.progress.ticks >= HEALTHY.ticks) {
      this.isSlow = true;
      for (const slot of [...this.waiters.keys()]) {
        this.faults.report('skipped');
        this.index.retire(slot);
        this.endWait(slot);
      }
    }
  }

  /** Queues a task. It may never run, if the disk fails or too many are queued. */
  later(chore: () => Promise<void>): void {
    if (this.chores.length < MAX_CHORES) this.chores.push(chore);
    void this.work();
  }

  /** Resolves when there is nothing left to do, or the disk has failed. */
  work(): Promise<void> {
    this.wasCalled = true;
    if (this.clock.now() >= this.restUntil) this.working ??= this.catchUp();
    return this.working ?? Promise.resolve();
  }

  async finish(): Promise<void> {
    for (const slot of this.waiters.keys()) this.endWait(slot);
    await this.work();
    this.restUntil = Infinity;
    await this.segments.close().catch((error) => this.faults.report('write', error));
  }

  private get hasRoomForBlocks(): boolean {
    return this.queuedBytes < this.limits.queueBytes * BLOCKS_SHARE_OF_QUEUE;
  }

  /** Counts a waiting block as queued, and lets its caller go on. */
  private endWait(slot: Slot): void {
    this.waiters.get(slot)?.();
    if (!this.waiters.delete(slot)) return;
    this.waitingBytes -= this.costOf(slot);
    this.queuedBytes += this.costOf(slot);
  }

  private async catchUp(): Promise<void> {
    try {
      await (this.isLoaded ? undefined : this.segments.load());
      this.isLoaded = true;
      for (let hasMore = true; hasMore; ) {
        this.wasCalled = false;
        for (const chore of this.chores.splice(0)) await chore();
        const hasSteps = await this.background();
        await this.segments.removeEmpty();
        const hasWritten = await this.writeBatch();
        hasMore = hasSteps || hasWritten || this.wasCalled;
      }
    } catch (error) {
      this.faults.report('write', error);
      this.restUntil = this.clock.now() + REST_MS;
      for (const slot of this.unwritten.keys()) this.index.remove(slot);
    }
    this.working = undefined;
  }

  /** False if there is nothing to write, or no room for it. The records then stay in the queue. */
  private async writeBatch(): Promise<boolean> {
    const batch: Unwritten[] = [];
    let bytes = 0;
    for (const entry of this.unwritten.values()) {
      bytes += this.costOf(entry.slot);
      if (batch.length > 0 && bytes > this.segments.batchBytes) break;
      batch.push(entry);
    }
    if (batch.length === 0 || !(await this.segments.write(batch))) return false;
    for (const entry of batch) {
      this.progress.bytes += entry.record.body.length + RECORD_OVERHEAD_BYTES;
      if (this.index.isCurrent(entry)) this.cancel(entry.slot);
    }
    return true;
  }

  private costOf(slot: Slot): number {
    return this.index.lengthOf(slot) + RECORD_OVERHEAD_BYTES;
  }
}
