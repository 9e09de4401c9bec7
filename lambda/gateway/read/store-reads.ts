import { ByteBudget } from '../../../lib/byte-budget.ts';
import { KiB } from '../../../lib/bytes.ts';
import type { Clock } from '../../../lib/clock.ts';
import { type HttpResponse, writeBody } from '../../../lib/http/message.ts';
import { S3Error } from '../../../lib/s3/errors.ts';
import type { BypassReason } from '../outcome.ts';

/** What the buffers of one stream come to, while its client is not reading. */
const STREAM_BYTES = 256 * KiB;
const MIN_STREAMS = 384;
/** While the cache is busy its own budgets are full, which leaves less room for streams. */
const BUSY_WEIGHT = 3;
/** Below the minute after which most clients give up. */
const PATIENCE_MS = 30_000;

/** Object reads that go straight to S3 take memory too, so they have a bound of their own. */
export class StoreReads {
  private readonly budget: ByteBudget;

  constructor(maxRequests: number, clock: Clock) {
    this.budget = new ByteBudget(Math.max(MIN_STREAMS, maxRequests / 3) * STREAM_BYTES, clock);
  }

  async run(reason: BypassReason, forward: () => Promise<HttpResponse>): Promise<HttpResponse> {
    const cost = STREAM_BYTES * (reason === 'busy' ? BUSY_WEIGHT : 1);
    if (!(await this.budget.take(cost, PATIENCE_MS))) throw new S3Error('SlowDown', 'Please reduce your request rate.');
    const giveBack = (): void => this.budget.giveBack(cost);
    try {
      const { status, headers, body } = await forward();
      return { status, headers, body: (write): Promise<void> => writeBody(body, write).finally(giveBack) };
    } catch (error) {
      giveBack();
      throw error;
    }
  }
}
