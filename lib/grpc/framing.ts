// As much of gRPC as a fleet needs, on node:http2. grpc-js copies a message twice on its way out and once on its way
// in, which took most of the time of a large hit, and loading it took a third of a Lambda's start.
// test/fleet/interop.test.ts checks this code against grpc-js in both directions.
import type { Http2Stream } from 'node:http2';
import { unzipSync } from 'node:zlib';
import { type Bytes, joined, MiB, Rope, writeParts } from '../memory/bytes.ts';

export const STATUS = {
  ok: 0,
  cancelled: 1,
  unknown: 2,
  deadlineExceeded: 4,
  notFound: 5,
  unimplemented: 12,
  internal: 13,
  unavailable: 14,
  unauthenticated: 16,
} as const;

export class GrpcError extends Error {
  readonly code: number;

  constructor(code: number, message: string, cause?: unknown) {
    super(message, { cause });
    this.code = code;
  }
}

/** A byte that says whether the message is compressed, and four for its length. */
const PREFIX_BYTES = 5;
/** Twice the largest block. */
const MAX_MESSAGE_BYTES = 32 * MiB;
/** By default Node refuses new streams once 10 MB are waiting to be sent. Our callers limit that themselves. */
export const SESSION_OPTIONS = { maxSessionMemory: Number.MAX_SAFE_INTEGER };

/** Turns one type of message into bytes and back. A decoded message has every default filled in. */
export interface Codec<In, Out> {
  /** The first buffer begins with PREFIX_BYTES of space for `writeMessage` to fill in. */
  encode(message: In): Buffer[];
  decode(bytes: Bytes): Out;
}

export interface Method<Request, ReadRequest, Reply, ReadReply> {
  path: string;
  request: Codec<Request, ReadRequest>;
  reply: Codec<Reply, ReadReply>;
}

export function writeMessage(stream: Http2Stream, parts: Buffer[], sent?: () => void): void {
  const length = parts.reduce((sum, part) => sum + part.length, -PREFIX_BYTES);
  (parts[0] as Buffer).writeUInt32BE(length, 1);
  stream.cork();
  writeParts(stream, parts, sent);
  stream.uncork();
}

/** Calls `take` with each message, without joining its chunks. Calls `fail` if that throws or a message is bad. */
export function readMessages(
  stream: Http2Stream,
  take: (message: Bytes) => void,
  fail: (error: GrpcError) => void,
): void {
  let parts: Buffer[] = [];
  let missing = PREFIX_BYTES;
  let prefix: Buffer | undefined;

  const complete = (bytes: Bytes): void => {
    const isCompressed = prefix?.[0] === 1;
    prefix = prefix ? undefined : joined(bytes);
    missing = prefix ? prefix.readUInt32BE(1) : PREFIX_BYTES;
    if (missing > MAX_MESSAGE_BYTES) throw new Error(`A message may have ${MAX_MESSAGE_BYTES} bytes at most`);
    if (!prefix) take(isCompressed ? unzipSync(joined(bytes), { maxOutputLength: MAX_MESSAGE_BYTES }) : bytes);
  };

  stream.on('data', function receive(chunk: Buffer): void {
    let start = 0;
    try {
      while (chunk.length - start >= missing) {
        const last = chunk.subarray(start, start + missing);
        const bytes = parts.length === 0 ? last : new Rope([...parts, last]);
        start += missing;
        parts = [];
        complete(bytes);
      }
    } catch (cause) {
      stream.off('data', receive);
      fail(new GrpcError(STATUS.internal, 'A message cannot be read', cause));
      return;
    }
    if (start < chunk.length) parts.push(start === 0 ? chunk : chunk.subarray(start));
    missing -= chunk.length - start;
  });
}
