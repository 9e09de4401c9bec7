import type { IncomingResponse } from '../../http/client.ts';
import type { Headers } from '../../http/message.ts';
import { S3Error } from '../errors.ts';
import type { Target } from '../target.ts';

export interface UpstreamRequest extends Target {
  method: string;
  /** Without `host` or a signature. They give the length of a streamed body, if that is known. */
  headers: Headers;
  /** If a streamed body throws, the request is abandoned and `send` rejects with that error. */
  body?: Buffer | AsyncIterable<Buffer> | undefined;
  /** What `x-amz-content-sha256` should say of the body. */
  payloadHash?: string | undefined;
  /** Only a browser's preflight goes without our signature. */
  unsigned?: boolean;
}

export type UpstreamResponse = IncomingResponse;

/** The store behind the cache. Any status is an answer; `send` throws an UpstreamError when there is none. */
export interface Upstream {
  send(request: UpstreamRequest): Promise<UpstreamResponse>;
}

export class UpstreamError extends S3Error {
  /** Whether S3 may have received the whole request, and so may have carried it out, or yet do so. */
  readonly mayHaveRun: boolean;

  constructor(cause: unknown, mayHaveRun: boolean) {
    super('ServiceUnavailable', 'The cache got no complete answer from the store behind it. Please try again.');
    this.cause = cause;
    this.mayHaveRun = mayHaveRun;
  }
}
