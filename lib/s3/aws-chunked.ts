import { createHash, hash } from 'node:crypto';
import type { Headers } from '../http/message.ts';
import { KiB, NO_BYTES } from '../memory/bytes.ts';
import { ALGORITHM, EMPTY_SHA256 } from './auth/sigv4.ts';
import { type Seed, sameSignature, signatureMismatch, type Verified } from './auth/verifier.ts';
import { S3Error } from './errors.ts';

export const UNSIGNED_TRAILER = 'STREAMING-UNSIGNED-PAYLOAD-TRAILER';

export interface Framing {
  signed: boolean;
  trailer: boolean;
}

/** By the value of `x-amz-content-sha256`. */
export const FRAMINGS: ReadonlyMap<string, Framing> = new Map([
  [`STREAMING-${ALGORITHM}-PAYLOAD`, { signed: true, trailer: false }],
  [`STREAMING-${ALGORITHM}-PAYLOAD-TRAILER`, { signed: true, trailer: true }],
  [UNSIGNED_TRAILER, { signed: false, trailer: true }],
]);

/** A chunk header is under 100 bytes, and a checksum with its signature under 250. */
const MAX_FRAMING_BYTES = 4 * KiB;
const CHUNK_HEADER = /^([0-9a-f]{1,12})(?:;chunk-signature=([0-9a-f]{64}))?\r\n$/i;

/**
 * Yields the payload and fills in `trailers`. Chunks may have any size, so each is passed on before its signature is
 * checked. Nothing may be committed until this has ended without an error.
 */
export async function* decodeChunks(
  source: AsyncIterable<Buffer>,
  framing: Framing,
  verified: Verified,
  trailers: Headers,
): AsyncGenerator<Buffer> {
  const input = new FrameReader(source);
  const chain = framing.signed ? new SignatureChain(verified) : undefined;
  try {
    for (let last = false; !last; ) {
      const [, hexSize, signature] = CHUNK_HEADER.exec(await input.line()) ?? [];
      if (hexSize === undefined) throw malformed('A chunk header is malformed.');
      const size = Number.parseInt(hexSize, 16);
      const digest = chain && createHash('sha256');
      for (let left = size; left > 0; ) {
        const piece = await input.upTo(left);
        left -= piece.length;
        digest?.update(piece);
        yield piece;
      }
      chain?.check('PAYLOAD', `${EMPTY_SHA256}\n${digest?.digest('hex')}`, signature);
      last = size === 0;
      if (!last && (await input.line()) !== '\r\n') throw malformed('A chunk is longer than its header says.');
    }
    Object.assign(trailers, parseTrailers(await input.rest(), framing, chain));
  } finally {
    await input.close();
  }
}

function parseTrailers(text: string, framing: Framing, chain: SignatureChain | undefined): Headers {
  if (text !== '\r\n' && !text.endsWith('\r\n\r\n')) throw endedEarly();
  const trailers: Headers = {};
  let signature: string | undefined;
  let signedText = '';
  // minio-go ends a trailer with a bare line feed and adds an empty line.
  for (const line of text.split(/\r?\n/).filter((line) => line !== '')) {
    const [, name, value] = /^(x-amz-[\w-]+): ?([!-~]+)$/i.exec(line) ?? [];
    if (!framing.trailer || name === undefined || value === undefined) {
      throw new S3Error('MalformedTrailerError', 'The request contained trailing data that was not well-formed.');
    }
    if (name.toLowerCase() === 'x-amz-trailer-signature') signature = value;
    else {
      trailers[name.toLowerCase()] = value;
      signedText += `${name.toLowerCase()}:${value}\n`;
    }
  }
  if (framing.trailer) chain?.check('TRAILER', hash('sha256', signedText), signature);
  return trailers;
}

/** Each signature covers the one before it, back to the request's own. */
class SignatureChain {
  private previous: string;
  private readonly seed: Seed;

  constructor({ seed }: Verified) {
    if (!seed) throw new S3Error('InvalidRequest', 'Signed chunks need a request that is signed with version 4.');
    this.seed = seed;
    this.previous = seed.claim.signature;
  }

  check(part: 'PAYLOAD' | 'TRAILER', digests: string, given: string | undefined): void {
    const { signingKey, claim } = this.seed;
    this.previous = signingKey.sign(`${ALGORITHM}-${part}`, claim.timestamp, `${this.previous}\n${digests}`);
    if (!sameSignature(this.previous, given ?? '')) throw signatureMismatch();
  }
}

class FrameReader {
  private unread = NO_BYTES;
  private readonly source: AsyncIterator<Buffer>;

  constructor(source: AsyncIterable<Buffer>) {
    this.source = source[Symbol.asyncIterator]();
  }

  async upTo(length: number): Promise<Buffer> {
    if (!(await this.hasMore())) throw endedEarly();
    const piece = this.unread.subarray(0, length);
    this.unread = this.unread.subarray(piece.length);
    return piece;
  }

  /** With its line ending. */
  async line(): Promise<string> {
    let text = '';
    while (!text.endsWith('\n')) {
      await this.hasMore();
      text = await this.extend(text, this.unread.indexOf('\n') + 1 || this.unread.length);
    }
    return text;
  }

  async rest(): Promise<string> {
    let text = '';
    while (await this.hasMore()) text = await this.extend(text, this.unread.length);
    return text;
  }

  async close(): Promise<void> {
    await this.source.return?.();
  }

  private async extend(text: string, length: number): Promise<string> {
    if (text.length + length > MAX_FRAMING_BYTES) throw malformed('A chunk header or the trailer is too long.');
    return text + (await this.upTo(length)).toString('latin1');
  }

  private async hasMore(): Promise<boolean> {
    while (this.unread.length === 0) {
      const next = await this.source.next();
      if (next.done) return false;
      this.unread = next.value;
    }
    return true;
  }
}

function malformed(why: string): S3Error {
  return new S3Error('InvalidRequest', `The aws-chunked body cannot be read. ${why}`);
}

function endedEarly(): S3Error {
  return new S3Error('IncompleteBody', 'The request body terminated unexpectedly.');
}

/** S3 wants every chunk but the last to hold at least 8 KiB. */
const OUTGOING_CHUNK_BYTES = 64 * KiB;

/** Frames a payload of known length with one unsigned trailer, whose value is read once the payload has ended. */
export async function* encodeChunks(
  payload: AsyncIterable<Buffer> | Iterable<Buffer>,
  length: number,
  trailer: () => string,
): AsyncGenerator<Buffer> {
  let sent = 0;
  for await (let piece of payload) {
    while (piece.length > 0) {
      const filled = sent % OUTGOING_CHUNK_BYTES;
      const size = Math.min(OUTGOING_CHUNK_BYTES, length - (sent - filled));
      if (filled === 0) yield Buffer.from(`${size.toString(16)}\r\n`);
      const part = piece.subarray(0, size - filled);
      yield part;
      if (filled + part.length === size) yield Buffer.from('\r\n');
      sent += part.length;
      piece = piece.subarray(part.length);
    }
  }
  yield Buffer.from(`0\r\n${trailer()}\r\n\r\n`);
}

/** The length of what `encodeChunks` produces for a payload. */
export function encodedLength(length: number, trailerLength: number): number {
  const framed = (size: number): number => (size === 0 ? 0 : `${size.toString(16)}\r\n\r\n`.length + size);
  const chunks =
    Math.floor(length / OUTGOING_CHUNK_BYTES) * framed(OUTGOING_CHUNK_BYTES) + framed(length % OUTGOING_CHUNK_BYTES);
  return chunks + '0\r\n\r\n\r\n'.length + trailerLength;
}
