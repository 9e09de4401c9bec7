import type { Log } from '../../telemetry/log.ts';
import type { Metrics } from '../../telemetry/metrics.ts';
import { isOutage, type Upstream, UpstreamError, type UpstreamRequest, type UpstreamResponse } from './upstream.ts';

/** Counts the bytes and the failures of every request to the store, whoever makes it. */
export function meteredUpstream(upstream: Upstream, metrics: Metrics, log: Log): Upstream {
  const failed = (error: unknown, { method, bucket, key }: UpstreamRequest): never => {
    // A pooled connection that has closed is no fault of the store's.
    if (error instanceof UpstreamError && !error.wasStale) {
      metrics.count('cache.upstream_error');
      log.warn({ method, bucket, key, error: error.cause }, 'The store gave no complete answer');
    }
    throw error;
  };

  async function* metered(body: AsyncIterable<Buffer>, request: UpstreamRequest): AsyncGenerator<Buffer> {
    try {
      for await (const chunk of body) {
        metrics.count('cache.fetched_bytes', chunk.length);
        yield chunk;
      }
    } catch (error) {
      failed(error, request);
    }
  }

  return {
    async send(request: UpstreamRequest): Promise<UpstreamResponse> {
      const response = await upstream.send(request).catch((error: unknown) => failed(error, request));
      if (response.status >= 500 && isOutage(response.status)) metrics.count('cache.upstream_error');
      return { ...response, body: metered(response.body, request) };
    },
  };
}
