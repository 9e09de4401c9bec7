import type { Headers } from '../http/message.ts';
import { formatRange, lengthOf, parseContentRange, type Span } from './range.ts';
import { splitName } from './target.ts';
import type { UpstreamRequest, UpstreamResponse } from './upstream/upstream.ts';
import { REQUEST_PAYER } from './variant.ts';

/** Identifies an object's bytes. Last-Modified is part of it because some stores give every object the same ETag. */
export interface Content {
  etag: string;
  size: number;
  lastModified: string;
  /** Set by the caching node if the object was so new that an overwrite could still get the same three values. */
  edition?: string;
}

/**
 * After this long, an overwrite is sure to get another Last-Modified. That header counts whole seconds, and the clocks
 * of a store's machines differ a little.
 */
export const SETTLED_AFTER_MS = 2000;

/** As far as the store's headers can tell. */
export function sameContent(a: Content, b: Content): boolean {
  return a.etag === b.etag && a.size === b.size && a.lastModified === b.lastModified;
}

/**
 * Which content a successful GET or HEAD is about, and which of its bytes. Undefined if the answer does not say, or if
 * its status, length and range disagree.
 */
export function describeContent(status: number, headers: Headers): { content: Content; span: Span } | undefined {
  const length = /^\d{1,15}$/.test(headers['content-length'] ?? '') ? Number(headers['content-length']) : undefined;
  const whole = status === 200 && length !== undefined ? { span: { start: 0, end: length }, size: length } : undefined;
  const extent = headers['content-range'] === undefined ? whole : parseContentRange(headers['content-range']);
  if (!extent || !headers.etag || (length !== undefined && length !== lengthOf(extent.span))) return undefined;
  if (status !== 206 && whole?.size !== extent.size) return undefined;
  const content = { etag: headers.etag, size: extent.size, lastModified: headers['last-modified'] ?? '' };
  return { content, span: extent.span };
}

export interface ContentSource {
  name: string;
  /** Empty for the current version. */
  versionId: string;
  content: Content;
  /** The client sent `x-amz-request-payer`, so fetches send it too. */
  requesterPays?: boolean;
}

/** The request for these bytes of this content. Check its response with `verdictOn`. */
export function requestForSpan(
  { name, versionId, content, requesterPays }: ContentSource,
  span: Span,
): UpstreamRequest {
  return {
    method: 'GET',
    ...splitName(name),
    params: versionId ? [['versionId', versionId]] : [],
    headers: {
      range: formatRange(span),
      // A version needs no condition, and SeaweedFS would hold one against the newest version.
      ...(!versionId && { 'if-match': content.etag }),
      ...(requesterPays && { [REQUEST_PAYER]: 'requester' }),
    },
  };
}

/** Whether an answer has exactly these bytes of exactly this content, or why not. */
export function verdictOn(
  { status, headers }: UpstreamResponse,
  content: Content,
  span: Span,
): 'ok' | 'changed' | 'failed' {
  const got = describeContent(status, headers);
  if (got ? !sameContent(got.content, content) : [404, 412, 416].includes(status)) return 'changed';
  return got?.span.start === span.start && got.span.end === span.end ? 'ok' : 'failed';
}
