import type { Clock } from '../../async/clock.ts';
import type { Condition, Vitals } from '../../telemetry/vitals.ts';
import type { Upstream, UpstreamRequest } from './upstream.ts';

/** How old a failure has to be before somebody who looks at it makes us ask the store again. */
const RECHECK_MS = 10_000;

interface Failure {
  condition: Condition;
  request: Pick<UpstreamRequest, 'bucket' | 'key' | 'isRelayed'>;
  recheckAt: number;
}

/** Whether one store failed or refused its latest request. `upstream` has to report to this. */
export class StoreHealth {
  private failure: Failure | undefined;

  constructor(
    private readonly upstream: Upstream,
    private readonly vitals: Vitals,
    private readonly clock: Clock,
  ) {
    vitals.watch(() => {
      if (this.failure && clock.now() >= this.failure.recheckAt) void this.recheck(this.failure);
      return this.failure?.condition;
    });
  }

  answered(): void {
    this.failure = undefined;
  }

  failed(request: UpstreamRequest, kind: 'store-fails' | 'store-refuses', cause: string, advice = ''): void {
    const { bucket, key, isRelayed = false } = request;
    this.vitals.count('store.failed');
    const condition = { kind, cause, advice, times: (this.failure?.condition.times ?? 0) + 1 };
    this.failure = { condition, request: { bucket, key, isRelayed }, recheckAt: this.clock.now() + RECHECK_MS };
  }

  /** The answer to a HEAD has no document, so an earlier one may have said more. */
  refusedHead(request: UpstreamRequest): void {
    const earlier = this.failure?.condition.kind === 'store-refuses' ? this.failure.condition : undefined;
    this.failed(request, 'store-refuses', earlier?.cause ?? 'status 403', earlier?.advice);
  }

  /** A process whose reads are all hits may not need the store for days, and would never learn that it is well again. */
  private async recheck(failure: Failure): Promise<void> {
    failure.recheckAt = Infinity;
    try {
      const read = { ...failure.request, method: 'GET', params: [], headers: { range: 'bytes=0-0' } };
      const response = await this.upstream.send(read);
      if (response.status < 300) response.discard();
      else for await (const _ of response.body);
      if (this.failure === failure) this.answered();
    } catch {
      failure.recheckAt = this.clock.now() + RECHECK_MS;
    }
  }
}
