import type { Instruments } from '../../telemetry/instruments.ts';
import { seldom } from '../../telemetry/log.ts';
import { type Condition, type ConditionKind, codeOf } from '../../telemetry/vitals.ts';
import { usualCodeOf } from '../error-document.ts';
import { ARCHIVED } from '../lifecycle.ts';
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
  /** Lasts until the store answers a request well. */
  let trouble: Condition | undefined;
  metrics.vitals.watch(() => trouble);
  const note = (kind: ConditionKind, cause: string, advice = ''): void => {
    metrics.vitals.count('store.failed');
    trouble = { kind, cause, advice, times: (trouble?.times ?? 0) + 1 };
  };
  const refused = (document: Buffer, status: number, { bucket, isRelayed }: UpstreamRequest): void => {
    const code = usualCodeOf(document);
    const advice = code && adviceOn(code);
    // A client's own request may well ask for more than the cache's identity is meant to have.
    if (advice || (status === 403 && !isRelayed && code && code !== ARCHIVED))
      note('store-refuses', codeOf(code), advice);
    if (advice) warn({ bucket, code, advice }, 'The store rejects the credentials or a setting of the cache itself');
  };
  const failed = (error: unknown, { method, bucket, key }: UpstreamRequest): never => {
    // A pooled connection that has closed is no fault of the store's.
    if (error instanceof UpstreamError && !error.wasStale) {
      metrics.count('cache.upstream_error');
      note('store-fails', codeOf(error.cause), adviceOn(error.cause));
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

  return {
    async send(request: UpstreamRequest): Promise<UpstreamResponse> {
      metrics.vitals.count('store.asked');
      const response = await upstream.send(request).catch((error: unknown) => failed(error, request));
      const { status } = response;
      if (status >= 500 && isOutage(status)) metrics.count('cache.upstream_error');
      if (isOutage(status)) note('store-fails', `status ${status}`);
      else if (!mayBeRefusal(status)) trouble = undefined;
      // The answer to a HEAD has no document, so an earlier one may have said more.
      else if (status === 403 && request.method === 'HEAD' && !request.isRelayed) {
        const earlier = trouble?.kind === 'store-refuses' ? trouble : undefined;
        note('store-refuses', earlier?.cause ?? 'status 403', earlier?.advice);
      }
      return { ...response, body: metered(response, request) };
    },
  };
}

function mayBeRefusal(status: number): boolean {
  return status > 300 && status < 404 && status !== 304;
}
