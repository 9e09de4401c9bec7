import type { Instruments } from '../../../lib/telemetry/instruments.ts';
import type { Metrics } from '../../../lib/telemetry/metrics.ts';

const MESSAGES = {
  damaged: 'A record on the disk is damaged, so it is fetched again',
  read: 'The disk could not be read, so what it had is fetched again',
  write: 'The disk could not be written, so new objects are kept in memory only for a while',
  lost: "The disk's folder or files have been removed, so it starts again without them",
  stalled: 'The disk is slow to answer, so reads go to the store until it does',
  skipped: 'The disk is behind, so some objects are not written to it',
};

export type DiskFault = keyof typeof MESSAGES;

const LOG_INTERVAL_MS = 10_000;

/** Counts every fault, and logs each kind now and then. */
export class DiskFaults {
  readonly counts: Partial<Record<DiskFault, number>> = {};
  readonly metrics: Metrics;
  private readonly loggedAt: Partial<Record<DiskFault, number>> = {};

  constructor(private readonly instruments: Instruments) {
    this.metrics = instruments.metrics;
  }

  report(kind: DiskFault, error?: unknown): void {
    const { clock, log } = this.instruments;
    this.counts[kind] = (this.counts[kind] ?? 0) + 1;
    this.metrics.countTrouble('cache.disk_fault', 1, kind);
    if (clock.now() < (this.loggedAt[kind] ?? -Infinity) + LOG_INTERVAL_MS) return;
    this.loggedAt[kind] = clock.now();
    log.warn({ kind, error }, MESSAGES[kind]);
  }
}
