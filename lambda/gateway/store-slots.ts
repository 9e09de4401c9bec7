import type { HttpResponse } from '../../lib/http/message.ts';
import { slowDown } from '../../lib/s3/errors.ts';
import { whenSent } from '../../lib/telemetry/exchange.ts';

const SHARE_OF_REQUESTS = 3 / 4;

/** The requests that may depend on the store. The rest of MAX_REQUESTS is for hits, however slow the store is. */
export class StoreSlots {
  taken = 0;
  private readonly capacity: number;

  constructor(maxRequests: number) {
    this.capacity = Math.ceil(maxRequests * SHARE_OF_REQUESTS);
  }

  get isFull(): boolean {
    return this.taken >= this.capacity;
  }

  /** Holds a slot until the answer turns out to be a hit, or else until it has been sent. Without one, it refuses. */
  async hold(answer: () => Promise<HttpResponse>): Promise<HttpResponse> {
    if (this.isFull) throw slowDown();
    this.taken++;
    try {
      const response = await answer();
      if (response.headers['x-cache'] !== 'HIT') return whenSent(response, () => this.taken--);
      this.taken--;
      return response;
    } catch (error) {
      this.taken--;
      throw error;
    }
  }
}
