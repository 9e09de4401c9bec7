import { type Headers, toHeaderValue } from '../../lib/http/message.ts';
import { SIGNATURE_PARAM } from '../../lib/s3/auth/claim.ts';
import { meansSomethingToS3 } from '../../lib/s3/parameters.ts';
import { type ByteRange, parseRange } from '../../lib/s3/range.ts';
import { objectName, type Target } from '../../lib/s3/target.ts';
import { formatVariant, REQUEST_PAYER, VARIANT_HEADERS } from '../../lib/s3/variant.ts';
import { Bypass } from '../outcome.ts';

/** A GET or HEAD of an object, with nothing in it that the cache does not understand. */
export interface ReadRequest {
  name: string;
  versionId: string;
  /** Empty for a plain read. */
  variant: string;
  requesterPays: boolean;
  wantsBody: boolean;
  wantsChecksums: boolean;
  refresh: boolean;
  range: ByteRange | undefined;
  /** From `response-content-type` and the other `response-*` parameters. */
  overrides: Headers | undefined;
  headers: Headers;
}

export const OVERRIDE_PARAM = /^response-(content-(type|language|disposition|encoding)|cache-control|expires)$/;

/** Headers that may change the answer, such as an SSE-C key, or MinIO's for a file inside a zip archive. */
const FOR_THE_STORE = /^(x-amz-|x-minio-|access-control-request-)/;
/** The exceptions. */
const HARMLESS_AMZ_HEADERS: ReadonlySet<string> = new Set([
  'x-amz-date',
  'x-amz-content-sha256',
  'x-amz-security-token',
  'x-amz-checksum-mode',
  'x-amz-user-agent',
  'x-amz-api-version',
  'x-amz-cf-id',
  // With this the Java SDK offers to accept an MD5 after the body. It copes if the response has none.
  'x-amz-te',
]);

/** Undefined if the request is another operation on the object, such as `?tagging`. */
export function parseRead(method: string, target: Target, headers: Headers): ReadRequest | Bypass | undefined {
  const read: ReadRequest = {
    name: objectName(target),
    versionId: '',
    variant: '',
    requesterPays: false,
    wantsBody: method === 'GET',
    wantsChecksums: false,
    refresh: false,
    range: undefined,
    overrides: undefined,
    headers,
  };
  let checksumMode = headers['x-amz-checksum-mode'];
  let variant = variantHeadersOf(headers);
  let understood = variant !== null;
  for (const [name, value] of target.params) {
    if (name === 'versionId') {
      understood &&= value !== '' && read.versionId === '';
      read.versionId = value;
    } else if (OVERRIDE_PARAM.test(name)) {
      const header = name.slice('response-'.length);
      understood &&= /^[^\p{Cc}]+$/u.test(value) && read.overrides?.[header] === undefined;
      read.overrides = { ...read.overrides, [header]: toHeaderValue(value) };
    } else if (name.toLowerCase() === 'x-amz-checksum-mode') checksumMode = value;
    else if (name === 'x-id' || SIGNATURE_PARAM.test(name)) continue;
    else if (name === 'partNumber' || isVariantParam(name, value)) {
      understood &&= variant?.[name] === undefined && (name !== 'partNumber' || /^[1-9]\d{0,4}$/.test(value));
      variant = { ...variant, [name]: value };
    } else if (/^(x-amz-|rgwx-)/i.test(name) || !meansSomethingToS3(name)) understood = false;
    else return undefined;
  }

  // The C++ SDK, and so pyarrow, writes it in lower case.
  understood &&= checksumMode === undefined || checksumMode === 'ENABLED' || checksumMode === 'enabled';
  if (headers.range !== undefined) {
    read.range = parseRange(headers.range);
    // Stores answer a HEAD with a range in different ways.
    understood &&= read.range !== undefined && read.wantsBody && variant?.partNumber === undefined;
  }
  if (!understood) return new Bypass('request');
  read.wantsChecksums = checksumMode !== undefined && !read.range;

  if (variant) {
    read.variant = formatVariant(variant, method);
    read.requesterPays = variant[REQUEST_PAYER] !== undefined;
  }
  const wish = cacheWishOf(headers);
  read.refresh = wish === 'refresh';
  return wish === 'no-store' ? new Bypass('no-store') : read;
}

/**
 * The headers that select a cached variant of the response. Undefined if there are none, and null if the request has a
 * header that only the store understands.
 */
export function variantHeadersOf(headers: Headers, names = VARIANT_HEADERS): Headers | null | undefined {
  let found: Headers | undefined;
  for (const name in headers) {
    if (HARMLESS_AMZ_HEADERS.has(name)) continue;
    if (names.includes(name)) found = { ...found, [name]: headers[name] as string };
    else if (FOR_THE_STORE.test(name)) return null;
  }
  return found;
}

/** A presigned URL has its `x-amz-*` headers as parameters. */
function isVariantParam(name: string, value: string): boolean {
  return name.startsWith('x-amz-') && VARIANT_HEADERS.includes(name) && /^[!-~]+$/.test(value);
}

export function cacheWishOf({ 'cache-control': cacheControl }: Headers): 'no-store' | 'refresh' | undefined {
  if (cacheControl === undefined) return undefined;
  if (/\bno-store\b/i.test(cacheControl)) return 'no-store';
  return /\b(no-cache|max-age=0)\b/i.test(cacheControl) ? 'refresh' : undefined;
}
