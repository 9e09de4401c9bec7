import type { StoreError } from '../../lib/fleet/peer.ts';
import { collect, KiB, unshared } from '../../lib/memory/bytes.ts';
import { errorCodeOf } from '../../lib/s3/error-document.ts';
import { errorDocument, errorResponse } from '../../lib/s3/errors.ts';
import { ARCHIVED } from '../../lib/s3/lifecycle.ts';
import { objectName } from '../../lib/s3/target.ts';
import {
  isOutage,
  UpstreamError,
  type UpstreamRequest,
  type UpstreamResponse,
} from '../../lib/s3/upstream/upstream.ts';
import type { Instruments } from '../../lib/telemetry/instruments.ts';
import { type Log, seldom } from '../../lib/telemetry/log.ts';

const MAX_ERROR_BYTES = 64 * KiB;
/** For this long after a failure, the store counts as failing. */
const OUTAGE_MS = 5000;
const CODES: Record<number, string> = {
  301: 'PermanentRedirect',
  307: 'TemporaryRedirect',
  429: 'SlowDown',
  503: 'SlowDown',
};

/**
 * Decides what a reader gets when a fetch fails. The store's error is passed on if the front end would only get the
 * same error again. Undefined tells the front end to ask the store itself, because the fault may lie with this node.
 */
export class Failures {
  private lastOutageAt = -Infinity;
  private readonly warn: Log['warn'];

  constructor(private readonly instruments: Instruments) {
    this.warn = seldom(instruments.log, instruments.clock);
  }

  get isStoreFailing(): boolean {
    return this.instruments.clock.now() < this.lastOutageAt + OUTAGE_MS;
  }

  async ofResponse(request: UpstreamRequest, response: UpstreamResponse): Promise<StoreError | undefined> {
    const { status, headers } = response;
    if (isOutage(status)) this.lastOutageAt = this.instruments.clock.now();
    const isPassedOn = status === 404 || isOutage(status) || (status > 300 && status < 400 && status !== 304);
    if (!isPassedOn && status !== 403) {
      response.discard();
      return undefined;
    }
    const document = await collect(
      response.body,
      MAX_ERROR_BYTES,
      () => new UpstreamError('The error is too long', true),
    );
    if (status === 403 && errorCodeOf(document) !== ARCHIVED) return this.denied(request, errorCodeOf(document));
    // Ceph fails a range that meets an overwrite, but never a plain GET, which is what the client may have sent.
    if (request.headers.range && status === 500 && errorCodeOf(document) === 'UnknownError') return undefined;
    const body = request.method === 'GET' ? unshared(document) : undefined;
    return { kind: 'store-error', status, headers, body, fetched: true };
  }

  /** Undefined if this node could not even connect: the store has had no request, and the front end may reach it. */
  ofError(error: unknown): StoreError | undefined {
    if (!(error instanceof UpstreamError)) throw error;
    this.lastOutageAt = this.instruments.clock.now();
    if (!error.mayHaveRun) return undefined;
    const { status, headers, body } = errorResponse(error, 'GET');
    return { kind: 'store-error', status, headers, body: body as Buffer, fetched: true };
  }

  private denied(request: UpstreamRequest, code: string | undefined): undefined {
    this.instruments.metrics.count('cache.upstream_denied');
    const fields = { object: objectName(request), status: 403, code };
    this.warn(fields, "The store refuses this node's request, so the read goes past the cache");
  }
}

/** Adds an XML body to an error that came from a HEAD request, so that it can answer a GET. */
export function withDocument(error: StoreError): StoreError {
  const body = errorDocument(
    CODES[error.status] ?? 'InternalError',
    `The store answered ${error.status}.`,
    error.headers['x-amz-request-id'] ?? '',
  );
  return { ...error, headers: { ...error.headers, 'content-type': 'application/xml' }, body };
}
