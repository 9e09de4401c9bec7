import type { StoreFailure } from '../../lib/blocks/contents.ts';
import { filterHeaders, type Headers, type HttpResponse } from '../../lib/http/message.ts';
import { formatContentRange, lengthOf, type Span } from '../../lib/s3/range.ts';
import type { FoundHead } from './heads.ts';
import type { ReadRequest } from './read-request.ts';

export interface CachedResponse extends HttpResponse {
  /** Whether the metadata or any byte came from the store. */
  fetched: boolean;
  revalidated: boolean;
  /** It may be out of date, and is served only because the store is failing. */
  stale: boolean;
  /** Identifies the cached metadata that the response was made from, if the object exists. */
  stamp: string | undefined;
}

/** What AWS repeats on a 304. */
const NOT_MODIFIED_HEADER =
  /^(etag|last-modified|cache-control|expires|vary|server|x-amz-(version-id|request-charged)|access-control-.*)$/;

/** The response for a span of an object, so far without its body. */
export function objectResponse(read: ReadRequest, found: FoundHead, span: Span): CachedResponse {
  const { head } = found;
  const isPartial = read.range || head.part;
  // Not a spread: V8 takes 5 µs to add a few properties to an object that was made by one.
  const headers: Headers = Object.assign({}, head.headers);
  if (read.wantsChecksums) Object.assign(headers, head.checksums);
  if (read.overrides) Object.assign(headers, read.overrides);
  if (isPartial) headers['content-range'] = formatContentRange(span, head.content.size);
  headers['content-length'] = String(lengthOf(span));
  return madeFrom(found, isPartial ? 206 : 200, headers);
}

export function notModified(found: FoundHead): CachedResponse {
  const headers = filterHeaders(found.head.headers, (name) => NOT_MODIFIED_HEADER.test(name));
  return madeFrom(found, 304, headers);
}

export function failureResponse({ status, headers, body, fetched }: StoreFailure, hasBody: boolean): CachedResponse {
  const kept = filterHeaders(headers, (name) => name !== 'date');
  if (body) kept['content-length'] = String(body.length);
  const sent = hasBody ? body : undefined;
  return { status, headers: kept, body: sent, fetched, revalidated: false, stale: false, stamp: undefined };
}

function madeFrom({ head, fetched, revalidated, stale }: FoundHead, status: number, headers: Headers): CachedResponse {
  return { status, headers, body: undefined, fetched, revalidated, stale, stamp: head.stamp };
}
