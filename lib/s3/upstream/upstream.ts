import type { Signal } from '../../async/cancellation.ts';
import type { IncomingResponse } from '../../http/client.ts';
import type { Headers } from '../../http/message.ts';
import { S3Error } from '../errors.ts';
import type { Target } from '../target.ts';

export interface UpstreamRequest extends Target {
  method: string;
  /** Without `host` or a signature. A streamed body needs Content-Length here, if its length is known. */
  headers: Headers;
  /** If a streamed body throws, the request is abandoned and `send` rejects with that error. */
  body?: Buffer | AsyncIterable<Buffer> | undefined;
  /** What `x-amz-content-sha256` should say of the body. */
  payloadHash?: string | undefined;
  /** Sends the request without our signature, as a browser's CORS preflight needs. */
  unsigned?: boolean;
  /** The request is a client's own, so its answer stays as the store gave it. */
  isRelayed?: boolean;
  /** Cancels the request, or the reading of its response, with a Cancelled error. */
  signal?: Signal | undefined;
  /** Set for the rest of a response that has begun: how many attempts in a row have failed. It backs off that much. */
  resumesAfter?: number;
  onNewConnection?: boolean;
  /** The client sent `Expect: 100-continue`, so a streamed body waits for the store's invitation. */
  asksFirst?: boolean;
}

export interface UpstreamResponse extends IncomingResponse {
  /** The request was sent twice, and the store may yet carry out the first. */
  mayRunAgain?: boolean;
}

/** The store behind the cache. Any status is an answer; `send` throws an UpstreamError when there is none. */
export interface Upstream {
  send(request: UpstreamRequest): Promise<UpstreamResponse>;
}

export class UpstreamError extends S3Error {
  constructor(
    cause: unknown,
    /** Whether S3 may have received the whole request, and so may have carried it out, or yet do so. */
    readonly mayHaveRun: boolean,
    /** The connection came from the pool, and turned out to be closed. */
    readonly wasStale = false,
  ) {
    super('ServiceUnavailable', 'The cache got no complete answer from the store behind it. Please try again.');
    this.cause = cause;
  }
}

/** Whether a status means that the store is failing or overloaded. 501 only means that it lacks an operation. */
export function isOutage(status: number): boolean {
  return status === 429 || (status >= 500 && status !== 501);
}
