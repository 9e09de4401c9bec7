import type { Headers } from '../../http/message.ts';

/** Stores allow 15 minutes. Well short of that, a slow answer or a lazy Date header changes nothing. */
const TOLERATED_MS = 4 * 60_000;

/** The time by a store's clock, which is the one that judges our signatures. */
export class StoreClock {
  /** Zero unless it is far. */
  aheadMs = 0;

  /** `onSkew` is told how far the store's clock is ahead of this machine's, whenever that turns out to be far. */
  constructor(private readonly onSkew?: (aheadMs: number) => void) {}

  now(): number {
    return Date.now() + this.aheadMs;
  }

  /** An answer with an Age comes from some cache on the way, and has the date at which that fetched it. */
  learnFrom({ date = '', age }: Headers): void {
    const aheadMs = Date.parse(date) - Date.now();
    if (age !== undefined || !isFar(aheadMs - this.aheadMs)) return;
    this.aheadMs = isFar(aheadMs) ? aheadMs : 0;
    if (this.aheadMs !== 0) this.onSkew?.(aheadMs);
  }

  /** Whether a signature of that time is too far from the store's clock to be sure of. */
  isFarFrom(time: number): boolean {
    return isFar(this.now() - time);
  }
}

function isFar(differenceMs: number): boolean {
  return Math.abs(differenceMs) > TOLERATED_MS;
}
