import { ByteBudget } from '../../lib/byte-budget.ts';
import { KiB, MiB } from '../../lib/bytes.ts';
import type { Clock } from '../../lib/clock.ts';
import { S3Error } from '../../lib/s3/errors.ts';
import { type HttpResponse, writeBody } from '../../lib/s3/http.ts';

/** What the buffers of one stream come to, while its client is not reading. */
const STREAM_BYTES = 256 * KiB;
const OVERFLOW_BUDGET_BYTES = 32 * MiB;
/** Below the minute after which most clients give up. */
const PATIENCE_MS = 30_000;

/** Reads that a full cache passes on to S3 take memory too, so they have a bound of their own. */
export class Overflow {
  private readonly budget: ByteBudget;

  constructor(clock: Clock) {
    this.budget = new ByteBudget(OVERFLOW_BUDGET_BYTES, clock);
  }

  async run(forward: () => Promise<HttpResponse>): Promise<HttpResponse> {
    if (!(await this.budget.take(STREAM_BYTES, PATIENCE_MS))) {
      throw new S3Error('SlowDown', 'Please reduce your request rate.');
    }
    const giveBack = (): void => this.budget.giveBack(STREAM_BYTES);
    try {
      const { status, headers, body } = await forward();
      return { status, headers, body: (write): Promise<void> => writeBody(body, write).finally(giveBack) };
    } catch (error) {
      giveBack();
      throw error;
    }
  }
}
