import { Cancelled } from '../../lib/async/cancellation.ts';
import { type Clock, sleep } from '../../lib/async/clock.ts';
import { type HttpResponse, writeBody } from '../../lib/http/message.ts';
import { isOutage, UpstreamError } from '../../lib/s3/upstream/upstream.ts';

/** If the store fails faster than this, trying it costs little, so every read still does. */
const SLOW_FAILURE_MS = 100;
const PROBE_INTERVAL_MS = 1000;
const PROBE_PATIENCE_MS = 250;

/**
 * CACHE_STALE_IF_ERROR_SECONDS: answers from a stale copy when the store fails a read. After a slow failure, reads get
 * the stale copy at once until the store answers again. One read a second (the probe) still tries the store briefly.
 */
export class StaleIfError {
  isFailing = false;
  private answeredAt = -Infinity;
  private nextProbeAt = -Infinity;

  constructor(private readonly clock: Clock) {}

  /** `attempt` is told whether it is the probe, which must go on without its client to show how the store is. */
  async read(
    attempt: (isProbe: boolean) => Promise<HttpResponse>,
    lastKnown: () => Promise<HttpResponse | undefined>,
  ): Promise<HttpResponse> {
    const { clock } = this;
    const isProbe = this.isFailing && clock.now() >= this.nextProbeAt;
    const atOnce = this.isFailing && !isProbe ? await lastKnown() : undefined;
    if (atOnce) return atOnce;

    if (isProbe) this.nextProbeAt = clock.now() + PROBE_INTERVAL_MS;
    const answer = attempt(isProbe);
    const failed = this.judge(answer, isProbe);
    let isUsed = false;
    try {
      const isLate =
        isProbe && (await Promise.race([failed.then(() => false), sleep(clock, PROBE_PATIENCE_MS).then(() => true)]));
      const early = isLate ? await lastKnown() : undefined;
      const substitute = early ?? ((await failed) ? await lastKnown() : undefined);
      isUsed = !substitute;
      return substitute ?? answer;
    } finally {
      // An unused body must still be called, because only that frees its slot and memory.
      if (!isUsed) answer.then(({ body }) => writeBody(body, () => Promise.reject(new Cancelled()))).catch(() => {});
    }
  }

  /** Returns whether the store failed this attempt, and updates `isFailing`. */
  private async judge(answer: Promise<HttpResponse>, isProbe: boolean): Promise<boolean> {
    const began = this.clock.now();
    const outcome = await answer.then(
      ({ status, headers }) => (isOutage(status) ? 'failed' : headers['x-cache'] === 'HIT' ? 'not asked' : 'answered'),
      (error: unknown) => (error instanceof UpstreamError ? 'failed' : 'not asked'),
    );
    const now = this.clock.now();
    if (outcome === 'answered') [this.isFailing, this.answeredAt] = [false, now];
    // One object that hangs while others are answered is no outage.
    if (outcome === 'failed' && now - began >= SLOW_FAILURE_MS && this.answeredAt < began) this.isFailing = true;
    if (outcome === 'not asked' && isProbe) this.nextProbeAt = now;
    return outcome === 'failed';
  }
}
