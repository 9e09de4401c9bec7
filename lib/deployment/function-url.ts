// The event and response formats of a Lambda Function URL, shared by our handler and the local stand-in.
import type { Writable } from 'node:stream';

/** The raw parts of a version 2.0 event. Its parsed path and parameters lose information, so they are left out. */
export interface FunctionUrlEvent {
  rawPath: string;
  rawQueryString: string;
  headers: Record<string, string | undefined>;
  cookies?: string[];
  body?: string;
  isBase64Encoded: boolean;
  requestContext: { http: { method: string; sourceIp?: string } };
}

export interface ResponsePrelude {
  statusCode: number;
  headers: Record<string, string>;
}

export interface BufferedResult extends ResponsePrelude {
  body: string;
  isBase64Encoded: boolean;
}

export type BufferedHandler = (event: FunctionUrlEvent) => Promise<BufferedResult>;
export type StreamingHandler = (event: FunctionUrlEvent, stream: Writable) => Promise<void>;

/** The runtime's global `awslambda`. */
export interface StreamingRuntime {
  HttpResponseStream: { from(stream: Writable, prelude: ResponsePrelude): Writable };
}

/** Lambda's limit on an event or a buffered result, as JSON. After base64 that leaves about 4.5 MiB of body. */
export const MAX_PAYLOAD_BYTES = 6_291_456;
export const MAX_STREAMED_BYTES = 200_000_000;

/** Lambda puts this before the name of a header that it takes over, and refuses a function's own header that has it. */
export const REMAPPED = 'x-amzn-remapped-';
