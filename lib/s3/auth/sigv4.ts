import { createHmac, hash } from 'node:crypto';
import type { Headers } from '../../http/message.ts';
import { type Params, percentEncode } from '../target.ts';

export const ALGORITHM = 'AWS4-HMAC-SHA256';
export const EMPTY_SHA256 = hash('sha256', '');
export const UNSIGNED_PAYLOAD = 'UNSIGNED-PAYLOAD';

export interface Credentials {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken?: string | undefined;
}

/** The parts of a request that a signature covers, with the path and the query already encoded. */
export interface Signable {
  method: string;
  path: string;
  query: string;
  headers: Headers;
  signedHeaders: readonly string[];
  payloadHash: string;
}

const SHA256_BLOCK_BYTES = 64;
const SHA256_BYTES = 32;
/** A chunk's string to sign is the longest: a scope of at most 150 characters, three digests and two short lines. */
const MAX_SIGNED_TEXT_BYTES = 512;

/**
 * A secret narrowed to one day, region and service. Every hit computes one HMAC with it, so it keeps the two padded
 * keys of RFC 2104 and hashes twice. That takes half the time of `createHmac`, and leaves no native object to collect.
 */
export class SigningKey {
  /** `20130524/us-east-1/s3/aws4_request` */
  readonly scope: string;
  private readonly inner: Buffer;
  private readonly outer: Buffer;

  constructor(secret: string, scope: string) {
    this.scope = scope;
    let key = Buffer.from(`AWS4${secret}`);
    for (const part of scope.split('/')) key = createHmac('sha256', key).update(part).digest();
    this.inner = padded(key, 0x36, MAX_SIGNED_TEXT_BYTES);
    this.outer = padded(key, 0x5c, SHA256_BYTES);
  }

  /** `kind` is the algorithm, or its variant for a chunk or a trailer. */
  sign(kind: string, timestamp: string, digests: string): string {
    const text = `${kind}\n${timestamp}\n${this.scope}\n${digests}`;
    if (text.length > MAX_SIGNED_TEXT_BYTES) throw new RangeError('The string to sign is too long');
    const end = SHA256_BLOCK_BYTES + this.inner.write(text, SHA256_BLOCK_BYTES, 'latin1');
    this.outer.write(hash('sha256', this.inner.subarray(0, end), 'binary'), SHA256_BLOCK_BYTES, 'latin1');
    return hash('sha256', this.outer);
  }

  signRequest(timestamp: string, request: Signable): string {
    return this.sign(ALGORITHM, timestamp, hashOfBytes(canonicalRequest(request)));
  }
}

/** For text with one character for each byte. `hash` takes a string as UTF-8, which is the same only for ASCII. */
function hashOfBytes(text: string): string {
  return hash('sha256', Buffer.byteLength(text) === text.length ? text : Buffer.from(text, 'latin1'));
}

/** The key XORed into one block of `pad`, with room after it for a message. */
function padded(key: Buffer, pad: number, room: number): Buffer {
  const block = Buffer.alloc(SHA256_BLOCK_BYTES + room, pad);
  for (const [i, byte] of key.entries()) block[i] = byte ^ pad;
  return block;
}

function canonicalRequest({ method, path, query, headers, signedHeaders, payloadHash }: Signable): string {
  let lines = '';
  for (const name of signedHeaders) {
    const value = headers[name];
    lines += `${name}:${typeof value === 'string' ? collapseSpaces(value) : ''}\n`;
  }
  return `${method}\n${path}\n${query}\n${lines}\n${signedHeaders.join(';')}\n${payloadHash}`;
}

/** Not `\s` or `trim`: they would take 0xA0, which is a byte of many UTF-8 characters. */
function collapseSpaces(value: string): string {
  return /[ \t]/.test(value) ? value.replace(/[ \t]+/g, ' ').replace(/^ | $/g, '') : value;
}

export function canonicalQuery(params: Params): string {
  if (params.length === 0) return '';
  const compare = (a: string, b: string): number => (a < b ? -1 : Number(a > b));
  return params
    .map(([name, value]) => [percentEncode(name), percentEncode(value)] as const)
    .sort((a, b) => compare(a[0], b[0]) || compare(a[1], b[1]))
    .map(([name, value]) => `${name}=${value}`)
    .join('&');
}

export function formatTimestamp(epochMs: number): string {
  return new Date(epochMs).toISOString().replace(/[-:]|\.\d+/g, '');
}

/** Signs our own requests to S3, or to a cache. */
export class Signer {
  private latest: { secret: string; key: SigningKey } | undefined;

  constructor(private readonly region: string) {}

  /** Returns the headers to send: the given ones, which must include `host`, and those of the signature. */
  sign(request: Omit<Signable, 'signedHeaders'>, credentials: Credentials, now = Date.now()): Headers {
    const timestamp = formatTimestamp(now);
    const headers: Headers = {
      ...request.headers,
      'x-amz-date': timestamp,
      'x-amz-content-sha256': request.payloadHash,
    };
    if (credentials.sessionToken) headers['x-amz-security-token'] = credentials.sessionToken;
    // Other headers stay unsigned, because a proxy on the way may rewrite them.
    const signedHeaders = Object.keys(headers)
      .filter((name) => /^(host|content-type|content-md5)$|^x-amz-/.test(name))
      .sort();
    const key = this.keyFor(credentials.secretAccessKey, `${timestamp.slice(0, 8)}/${this.region}/s3/aws4_request`);
    const signature = key.signRequest(timestamp, { ...request, headers, signedHeaders });
    headers.authorization =
      `${ALGORITHM} Credential=${credentials.accessKeyId}/${key.scope}, ` +
      `SignedHeaders=${signedHeaders.join(';')}, Signature=${signature}`;
    return headers;
  }

  private keyFor(secret: string, scope: string): SigningKey {
    if (this.latest?.secret !== secret || this.latest.key.scope !== scope) {
      this.latest = { secret, key: new SigningKey(secret, scope) };
    }
    return this.latest.key;
  }
}
