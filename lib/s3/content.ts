import type { Headers } from '../http/message.ts';
import { formatRange, lengthOf, parseContentRange, type Span } from './range.ts';
import { splitName } from './target.ts';
import type { Upstream, UpstreamResponse } from './upstream/upstream.ts';

/** Names one sequence of bytes. Last-Modified is part of it because some stores give every object the same ETag. */
export interface Content {
  etag: string;
  size: number;
  lastModified: string;
}

export function sameContent(a: Content, b: Content): boolean {
  return a.etag === b.etag && a.size === b.size && a.lastModified === b.lastModified;
}

/** Which content a successful GET or HEAD is about, and which of its bytes. Undefined if the answer does not say. */
export function describeContent(status: number, headers: Headers): { content: Content; span: Span } | undefined {
  const length = /^\d{1,15}$/.test(headers['content-length'] ?? '') ? Number(headers['content-length']) : undefined;
  const whole = status === 200 && length !== undefined ? { span: { start: 0, end: length }, size: length } : undefined;
  const extent = status === 206 ? parseContentRange(headers['content-range']) : whole;
  if (!extent || !headers.etag || (length !== undefined && length !== lengthOf(extent.span))) return undefined;
  const content = { etag: headers.etag, size: extent.size, lastModified: headers['last-modified'] ?? '' };
  return { content, span: extent.span };
}

export interface ContentSource {
  name: string;
  /** Empty for the current version. */
  versionId: string;
  content: Content;
}

/** Fetches exactly these bytes of exactly this content, or says why not. Throws if S3 cannot be reached. */
export async function fetchSpan(
  upstream: Upstream,
  { name, versionId, content }: ContentSource,
  span: Span,
): Promise<UpstreamResponse | 'changed' | 'failed'> {
  const response = await upstream.send({
    method: 'GET',
    ...splitName(name),
    params: versionId ? [['versionId', versionId]] : [],
    headers: { range: formatRange(span), 'if-match': content.etag },
  });
  const got = describeContent(response.status, response.headers);
  const same = got !== undefined && sameContent(got.content, content);
  if (same && got.span.start === span.start && got.span.end === span.end) return response;
  response.discard();
  return (got ? !same : [404, 412, 416].includes(response.status)) ? 'changed' : 'failed';
}
