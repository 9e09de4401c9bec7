import { type Headers, toHeaderValue } from '../../../lib/http/message.ts';
import { SIGNATURE_PARAM } from '../../../lib/s3/auth/claim.ts';
import { type ByteRange, parseRange } from '../../../lib/s3/range.ts';
import { objectName, type Target } from '../../../lib/s3/target.ts';
import { Bypass } from '../outcome.ts';

/** A GET or HEAD of an object, with nothing in it that the cache does not understand. */
export interface ObjectRead {
  name: string;
  versionId: string;
  wantsBody: boolean;
  wantsChecksums: boolean;
  refresh: boolean;
  range: ByteRange | undefined;
  /** From `response-content-type` and its kin. */
  overrides: Headers | undefined;
  headers: Headers;
}

export const OVERRIDE_PARAM = /^response-(content-(type|language|disposition|encoding)|cache-control|expires)$/;

/** Any other `x-amz-*` header, such as an SSE-C key, may change the answer. */
const HARMLESS_AMZ_HEADERS: ReadonlySet<string> = new Set([
  'x-amz-date',
  'x-amz-content-sha256',
  'x-amz-security-token',
  'x-amz-checksum-mode',
  'x-amz-user-agent',
  'x-amz-api-version',
  'x-amz-cf-id',
  // The Java SDK offers to take an MD5 after the body, and does without if the answer announces none.
  'x-amz-te',
]);

/** Undefined if the request is another operation on the object, such as `?tagging`. */
export function parseObjectRead(method: string, target: Target, headers: Headers): ObjectRead | Bypass | undefined {
  const read: ObjectRead = {
    name: objectName(target),
    versionId: '',
    wantsBody: method === 'GET',
    wantsChecksums: false,
    refresh: false,
    range: undefined,
    overrides: undefined,
    headers,
  };
  let checksumMode = headers['x-amz-checksum-mode'];
  let understood = true;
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
    else if (name === 'partNumber' || /^x-amz-/i.test(name)) understood = false;
    else return undefined;
  }

  for (const name in headers) understood &&= !name.startsWith('x-amz-') || HARMLESS_AMZ_HEADERS.has(name);
  // The store's CORS headers depend on the origin, so one origin's answer must not be kept for another.
  understood &&= headers.origin === undefined && headers['if-range'] === undefined;
  // The C++ SDK, and so pyarrow, writes it in lower case.
  understood &&= checksumMode === undefined || checksumMode === 'ENABLED' || checksumMode === 'enabled';
  if (headers.range !== undefined) {
    read.range = parseRange(headers.range);
    // Stores answer a HEAD with a range in different ways.
    understood &&= read.range !== undefined && read.wantsBody;
  }
  if (!understood) return new Bypass('request');
  read.wantsChecksums = checksumMode !== undefined && !read.range;

  const cacheControl = headers['cache-control'];
  if (cacheControl !== undefined) {
    if (/\bno-store\b/i.test(cacheControl)) return new Bypass('no-store');
    read.refresh = /\b(no-cache|max-age=0)\b/i.test(cacheControl);
  }
  return read;
}
