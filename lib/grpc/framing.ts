// gRPC's messages on node:http2, for the server and the read streams. grpc-js copies a message twice on its way out and
// once on its way in, which is much of the time of a large hit (bench/streams.ts).
// test/fleet/interop.test.ts checks this code against grpc-js in both directions.
import type { Http2Stream } from 'node:http2';
import { unzipSync } from 'node:zlib';
import type { INamespace } from 'protobufjs/light.js';
import { type Bytes, joined, KiB, MiB, Rope, unshared, writeParts } from '../memory/bytes.ts';

export const STATUS = {
  ok: 0,
  cancelled: 1,
  unknown: 2,
  deadlineExceeded: 4,
  notFound: 5,
  resourceExhausted: 8,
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
export const MAX_MESSAGE_BYTES = 32 * MiB;
/** The start of so short a message is copied, since each slice would keep a whole read of the socket in memory. */
export const SHORT_MESSAGE_BYTES = KiB;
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
  /** The .proto file that declares it, as JSON. */
  contract: INamespace;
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

/** Calls `take` with each message, without joining its chunks. If that throws or a message is bad, it reads no more. */
export function readMessages(
  stream: Http2Stream,
  take: (message: Bytes) => void,
  fail: (error: GrpcError) => void,
  maxBytes = MAX_MESSAGE_BYTES,
): void {
  let parts: Buffer[] = [];
  let expected: 'prefix' | 'plain' | 'compressed' = 'prefix';
  let length = PREFIX_BYTES;
  let missing = length;

  const complete = (bytes: Bytes): void => {
    const arrived = expected;
    const prefix = arrived === 'prefix' ? joined(bytes) : undefined;
    expected = !prefix ? 'prefix' : prefix[0] === 1 ? 'compressed' : 'plain';
    length = prefix ? prefix.readUInt32BE(1) : PREFIX_BYTES;
    missing = length;
    if (length > maxBytes) throw tooLarge(maxBytes);
    if (!prefix) take(arrived === 'compressed' ? unzipped(bytes, maxBytes) : bytes);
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
      fail(cause instanceof GrpcError ? cause : new GrpcError(STATUS.internal, 'A message cannot be read', cause));
      return;
    }
    if (start === chunk.length) return;
    parts.push(start === 0 ? chunk : chunk.subarray(start));
    if (length <= SHORT_MESSAGE_BYTES) parts = [unshared(new Rope(parts))];
    missing -= chunk.length - start;
  });
}

function unzipped(bytes: Bytes, maxBytes: number): Buffer {
  try {
    return unzipSync(joined(bytes), { maxOutputLength: maxBytes });
  } catch (error) {
    throw (error as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE' ? tooLarge(maxBytes) : error;
  }
}

function tooLarge(maxBytes: number): GrpcError {
  return new GrpcError(STATUS.resourceExhausted, `A message may have ${maxBytes} bytes at most`);
}
