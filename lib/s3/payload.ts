import { createHash } from 'node:crypto';
import type { Headers, HttpRequest } from '../http/message.ts';
import { EMPTY_SHA256, UNSIGNED_PAYLOAD } from './auth/sigv4.ts';
import type { Verified } from './auth/verifier.ts';
import { decodeChunks, FRAMINGS } from './aws-chunked.ts';
import { CHECKSUM_PREFIX, checksumLength, type Digest, digestFor } from './checksums.ts';
import { S3Error } from './errors.ts';

/** A request's body without its framing. */
export interface Payload {
  /** Throws before yielding the last bytes unless every check passes, so a bad body never arrives whole anywhere. */
  chunks: AsyncIterable<Buffer>;
  /** Unknown only under `Transfer-Encoding: chunked`. */
  length: number | undefined;
  /** The SHA-256 that the client signed, or `UNSIGNED-PAYLOAD`. */
  hash: string;
  /** The checksum that follows the body. It is in `trailers` once `chunks` has ended. */
  trailerName: string | undefined;
  trailers: Headers;
}

interface Check {
  digest: Digest;
  verify(actual: Buffer): void;
}

/** Returns undefined when there is no body to read, and nothing to check. */
export function openPayload(request: HttpRequest, verified: Verified): Payload | undefined {
  const { headers } = request;
  const { payloadHash } = verified;
  if (!request.body && (payloadHash === EMPTY_SHA256 || payloadHash === UNSIGNED_PAYLOAD)) return undefined;

  const framing = FRAMINGS.get(payloadHash);
  const hashed = /^[0-9a-f]{64}$/i.test(payloadHash);
  if (!framing && !hashed && payloadHash !== UNSIGNED_PAYLOAD) {
    const forms = [UNSIGNED_PAYLOAD, ...FRAMINGS.keys()].join(', ');
    throw new S3Error('InvalidArgument', `x-amz-content-sha256 must be ${forms} or a valid sha256 value.`);
  }
  const length = declaredLength(headers, framing !== undefined);
  const trailerName = framing?.trailer ? declaredTrailer(headers) : undefined;
  const trailers: Headers = {};

  const checks = hashed ? [sha256Check(payloadHash)] : [];
  if (trailerName) checks.push(...checksumCheck(trailerName, trailers));
  // On a POST, which completes a multipart upload, the checksum is that of the object and not of the body.
  if (request.method === 'PUT' && request.body) {
    for (const name in headers) checks.push(...checksumCheck(name, headers));
  }

  const raw = request.body ?? nothing();
  const source = framing ? decodeChunks(raw, framing, verified, trailers) : raw;
  const finish = async (): Promise<void> => {
    const sent = trailerName && trailers[trailerName];
    if (trailerName && !sent)
      throw new S3Error('MalformedTrailerError', `The trailer ${trailerName} was declared but not sent.`);
    for (const check of checks) check.verify(Buffer.from(await check.digest.digest()));
    if (trailerName && sent && sent.length !== (checksumLength(trailerName) ?? sent.length)) {
      throw new S3Error('InvalidRequest', `Value for ${trailerName} trailing header is invalid.`);
    }
  };
  const chunks = holdBackUntilChecked(source, length, checks, finish);
  return { chunks, length, hash: hashed ? payloadHash : UNSIGNED_PAYLOAD, trailerName, trailers };
}

async function* nothing(): AsyncGenerator<Buffer> {}

async function* holdBackUntilChecked(
  source: AsyncIterable<Buffer>,
  length: number | undefined,
  checks: Check[],
  finish: () => Promise<void>,
): AsyncGenerator<Buffer> {
  let held: Buffer | undefined;
  let received = 0;
  for await (const chunk of source) {
    if (chunk.length === 0) continue;
    received += chunk.length;
    if (received > (length ?? Infinity)) throw wrongLength();
    for (const check of checks) check.digest.update(chunk);
    if (held) yield held;
    held = chunk;
  }
  if (received < (length ?? 0)) throw wrongLength();
  await finish();
  if (held) yield held;
}

function wrongLength(): S3Error {
  return new S3Error('IncompleteBody', 'The body does not have the number of bytes that the request declares.');
}

function declaredLength(headers: Headers, framed: boolean): number | undefined {
  const name = framed ? 'x-amz-decoded-content-length' : 'content-length';
  const value = headers[name];
  if (value === undefined && !framed) return undefined;
  if (!/^\d{1,15}$/.test(value ?? ''))
    throw new S3Error('MissingContentLength', `You must provide a valid ${name} header.`);
  return Number(value);
}

function declaredTrailer(headers: Headers): string | undefined {
  const name = headers['x-amz-trailer']?.toLowerCase();
  if (name === undefined || (name.startsWith(CHECKSUM_PREFIX) && /^[a-z0-9-]+$/.test(name))) return name;
  throw new S3Error('InvalidRequest', 'The value specified in the x-amz-trailer header is not supported.');
}

function sha256Check(expected: string): Check {
  return {
    digest: createHash('sha256'),
    verify(actual: Buffer): void {
      if (actual.toString('hex') === expected.toLowerCase()) return;
      throw new S3Error(
        'XAmzContentSHA256Mismatch',
        "The provided 'x-amz-content-sha256' header does not match what was computed.",
      );
    },
  };
}

function checksumCheck(name: string, declared: Headers): Check[] {
  const digest = digestFor(name);
  const verify = (actual: Buffer): void => {
    if (actual.toString('base64') === declared[name]) return;
    throw new S3Error('BadDigest', `The ${name} you specified did not match the calculated checksum.`);
  };
  return digest ? [{ digest, verify }] : [];
}

/** The request's headers as they describe the payload alone, once the framing is off. */
export function withoutFraming(headers: Headers, verified: Verified): Headers {
  if (!FRAMINGS.has(verified.payloadHash)) return headers;
  const { 'content-encoding': encoding, 'x-amz-decoded-content-length': _, 'x-amz-trailer': __, ...rest } = headers;
  const remaining = encoding
    ?.split(',')
    .filter((token) => token.trim().toLowerCase() !== 'aws-chunked')
    .join(',')
    .trim();
  return remaining ? { ...rest, 'content-encoding': remaining } : rest;
}
