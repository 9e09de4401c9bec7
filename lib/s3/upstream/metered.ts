import type { Instruments } from '../../telemetry/instruments.ts';
import { seldom } from '../../telemetry/log.ts';
import { usualCodeOf } from '../error-document.ts';
import { isOutage, type Upstream, UpstreamError, type UpstreamRequest, type UpstreamResponse } from './upstream.ts';

/**
 * Counts the bytes and the failures of every request to the store. `adviceOn` takes an error's cause or the store's
 * error code, and returns advice for the log if a wrong setting is the likely reason.
 */
export function meteredUpstream(
  upstream: Upstream,
  { metrics, log, clock }: Instruments,
  adviceOn: (fault: unknown) => string | undefined,
): Upstream {
  const warn = seldom(log, clock);
  const refused = (document: Buffer, { bucket }: UpstreamRequest): void => {
    const code = usualCodeOf(document);
    const advice = code && adviceOn(code);
    if (advice) warn({ bucket, code, advice }, 'The store rejects the credentials or a setting of the cache itself');
  };
  const failed = (error: unknown, { method, bucket, key }: UpstreamRequest): never => {
    // A pooled connection that has closed is no fault of the store's.
    if (error instanceof UpstreamError && !error.wasStale) {
      metrics.count('cache.upstream_error');
      log.warn(
        { method, bucket, key, error: error.cause, advice: adviceOn(error.cause) },
        'The store gave no complete answer',
      );
    }
    throw error;
  };

  async function* metered({ status, body }: UpstreamResponse, request: UpstreamRequest): AsyncGenerator<Buffer> {
    try {
      for await (const chunk of body) {
        if (status > 300 && status < 404) refused(chunk, request);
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
      return { ...response, body: metered(response, request) };
    },
  };
}
