import type { HttpResponse } from '../lib/http/message.ts';
import { whenSent } from '../lib/http/when-sent.ts';
import { slowDown } from '../lib/s3/errors.ts';

/** Limits how many requests of one kind are in flight. Further ones get 503 SlowDown. */
export class Slots {
  taken = 0;
  private readonly capacity: number;
  private readonly whole: Slots | undefined;

  constructor(capacity: number, whole?: Slots) {
    this.capacity = Math.ceil(capacity);
    this.whole = whole;
  }

  /** A smaller limit within this one. Its requests count against both. */
  part(share: number): Slots {
    return share === 1 ? this : new Slots(this.capacity * share, this);
  }

  get isFull(): boolean {
    return this.taken >= this.capacity || this.whole?.isFull === true;
  }

  /** Takes a slot until the response has been sent. With `until` as 'hit', a cache hit frees its slot at once. */
  async run(answer: () => Promise<HttpResponse>, until: 'hit' | 'sent' = 'hit'): Promise<HttpResponse> {
    if (this.isFull) throw slowDown();
    this.count(1);
    try {
      const response = await answer();
      if (until === 'sent' || response.headers['x-cache'] !== 'HIT') return whenSent(response, () => this.count(-1));
      this.count(-1);
      return response;
    } catch (error) {
      this.count(-1);
      throw error;
    }
  }

  private count(change: number): void {
    this.taken += change;
    this.whole?.count(change);
  }
}
