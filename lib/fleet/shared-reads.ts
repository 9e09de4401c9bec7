import { backoffMs } from '../async/backoff.ts';
import { type Clock, sleep } from '../async/clock.ts';

/**
 * Lets any number of callers share reads: one read runs, and one is queued. A caller never joins the running read, so
 * its answer comes from a read that was sent after it asked. A read that resolves to undefined has failed, and the next
 * one backs off.
 */
export class SharedReads<T> {
  private running: Promise<unknown> | undefined;
  private queued: Promise<T | undefined> | undefined;
  private failures = 0;
  private notBefore = -Infinity;

  /** `read` must not reject. */
  constructor(
    private readonly read: () => Promise<T | undefined>,
    private readonly clock: Clock,
  ) {}

  next(): Promise<T | undefined> {
    this.queued ??= this.takeTurn();
    return this.queued;
  }

  private async takeTurn(): Promise<T | undefined> {
    await this.running;
    const waitMs = this.notBefore - this.clock.now();
    if (waitMs > 0) await sleep(this.clock, waitMs);
    this.queued = undefined;
    const running = this.read().then((result) => {
      this.failures = result === undefined ? this.failures + 1 : 0;
      this.notBefore = this.clock.now() + backoffMs(this.failures);
      return result;
    });
    this.running = running;
    return running;
  }
}
