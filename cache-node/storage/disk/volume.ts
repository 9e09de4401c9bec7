import type { Clock } from '../../../lib/async/clock.ts';
import { MiB } from '../../../lib/memory/bytes.ts';
import type { Instruments } from '../../../lib/telemetry/instruments.ts';
import { type Log, seldom } from '../../../lib/telemetry/log.ts';
import type { DiskFaults } from './faults.ts';
import type { Volume } from './folder.ts';
import type { Segments } from './segments.ts';

export const VOLUME_CHECK_MS = 2000;
/** The rest is for the file system's own needs, and for what others write between two checks. */
const USABLE_SHARE = 0.98;
/** A smaller change of the free space is not worth following. */
const NOTICED_SHARE = 0.01;
const MIN_BYTES = MiB;

/** Follows what others do to the disk: they may remove its folder or its files, or leave it less space than its setting. */
export class VolumeWatch {
  private dueAt = -Infinity;
  private readonly clock: Clock;
  private readonly warn: Log['warn'];

  constructor(
    private readonly volume: Volume,
    private readonly segments: Segments,
    private readonly wantedBytes: number,
    private readonly faults: DiskFaults,
    { clock, log }: Instruments,
  ) {
    this.clock = clock;
    this.warn = seldom(log, clock);
  }

  /** Resolves to the new size, if that has to change. It must not overlap a change to the files. */
  async checkIfDue(): Promise<number | undefined> {
    if (this.clock.now() < this.dueAt) return undefined;
    const wasUnlocked = await this.volume.relock?.();
    const hasLostFiles = await this.segments.removeLost(this.volume.has);
    if (wasUnlocked || hasLostFiles) this.faults.report('lost');
    this.dueAt = this.clock.now() + VOLUME_CHECK_MS;
    const freeBytes = await this.volume.freeBytes();
    return freeBytes === undefined ? undefined : this.newSize(this.segments.sizeBytes + freeBytes);
  }

  private newSize(availableBytes: number): number | undefined {
    const roomBytes = Math.floor(availableBytes * USABLE_SHARE);
    const [before, maxBytes] = [this.segments.maxBytes, Math.min(this.wantedBytes, Math.max(roomBytes, MIN_BYTES))];
    if (maxBytes === before) return undefined;
    if (before === this.wantedBytes)
      this.warn({ maxBytes }, 'The volume has no room for CACHE_DISK_SIZE_BYTES, so the disk keeps less');
    const isAtSetting = before === this.wantedBytes || maxBytes === this.wantedBytes;
    return isAtSetting || Math.abs(maxBytes - before) > before * NOTICED_SHARE ? maxBytes : undefined;
  }
}
