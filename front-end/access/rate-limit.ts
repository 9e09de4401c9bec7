import type { Clock } from '../../lib/async/clock.ts';
import { slowDown } from '../../lib/s3/errors.ts';
import type { ClientKey } from '../../lib/settings/settings.ts';

/** A token bucket for each access key or role, holding one second's requests. Each front end counts separately. */
export class RateLimits {
  private readonly buckets = new Map<string, { tokens: number; at: number }>();

  constructor(private readonly clock: Clock) {}

  spend({ accessKeyId, role: owner = accessKeyId, requestsPerSecond }: ClientKey): void {
    if (requestsPerSecond === undefined) return;
    const now = this.clock.now();
    const capacity = Math.max(1, requestsPerSecond);
    const { tokens, at } = this.buckets.get(owner) ?? { tokens: capacity, at: now };
    const available = Math.min(capacity, tokens + ((now - at) / 1000) * requestsPerSecond);
    if (available < 1) throw slowDown();
    this.buckets.set(owner, { tokens: available - 1, at: now });
  }
}
