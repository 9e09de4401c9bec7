import type { Instruments } from '../../telemetry/instruments.ts';
import { seldom } from '../../telemetry/log.ts';
import { codeOf } from '../../telemetry/vitals.ts';
import { usualCodeOf } from '../error-document.ts';
import { ARCHIVED } from '../lifecycle.ts';
import { StoreHealth } from './store-health.ts';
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
  const health = new StoreHealth({ send }, metrics.vitals, clock);
  const refused = (document: Buffer, status: number, request: UpstreamRequest): void => {
    const { bucket, isRelayed } = request;
    const code = usualCodeOf(document);
    const advice = code && adviceOn(code);
    // A client's own request may well ask for more than the cache's identity is meant to have.
    if (advice || (status === 403 && !isRelayed && code && code !== ARCHIVED))
      health.failed(request, 'store-refuses', codeOf(code), advice);
    if (advice) warn({ bucket, code, advice }, 'The store rejects the credentials or a setting of the cache itself');
  };
  const failed = (error: unknown, request: UpstreamRequest): never => {
    const { method, bucket, key } = request;
    // A pooled connection that has closed is no fault of the store's.
    if (error instanceof UpstreamError && !error.wasStale) {
      metrics.count('cache.upstream_error');
      health.failed(request, 'store-fails', codeOf(error.cause), adviceOn(error.cause));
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
        if (mayBeRefusal(status)) refused(chunk, status, request);
        metrics.count('cache.fetched_bytes', chunk.length);
        yield chunk;
      }
    } catch (error) {
      failed(error, request);
    }
  }

  async function send(request: UpstreamRequest): Promise<UpstreamResponse> {
    metrics.vitals.count('store.asked');
    const response = await upstream.send(request).catch((error: unknown) => failed(error, request));
    const { status } = response;
    if (status >= 500 && isOutage(status)) metrics.count('cache.upstream_error');
    if (isOutage(status)) health.failed(request, 'store-fails', `status ${status}`);
    else if (!mayBeRefusal(status)) health.answered();
    else if (status === 403 && request.method === 'HEAD' && !request.isRelayed) health.refusedHead(request);
    return { ...response, body: metered(response, request) };
  }

  return { send };
}

function mayBeRefusal(status: number): boolean {
  return status > 300 && status < 404 && status !== 304;
}
