// Not every store answers a range as S3 does. rclone's server sends it with status 200, and some proxies ignore it.
import { filterHeaders, type Headers } from '../../http/message.ts';
import { describeContent } from '../content.ts';
import { type ByteRange, formatContentRange, lengthOf, parseRange, resolveRange, type Span } from '../range.ts';
import { param } from '../target.ts';
import type { UpstreamRequest, UpstreamResponse } from './upstream.ts';

/**
 * Checks the answer to one of the cache's own reads against what was asked. One with other bytes loses its ETag,
 * so that `describeContent` finds nothing in it to keep.
 */
export function withCheckedExtent(request: UpstreamRequest, response: UpstreamResponse): UpstreamResponse {
  const { status, headers } = response;
  const range = parseRange(request.headers.range ?? '');
  const isAboutExtent = status === 206 || (status === 200 && range !== undefined);
  if (!isAboutExtent || param(request.params, 'partNumber') !== undefined) return response;
  if (range && hasExactly(range, response, request.headers)) return response;
  const salvaged = range && request.resumesAfter !== undefined ? cutTo(range, response) : undefined;
  return salvaged ?? { ...response, headers: filterHeaders(headers, (name) => name !== 'etag') };
}

function hasExactly(range: ByteRange, { status, headers }: UpstreamResponse, asked: Headers): boolean {
  const got = describeContent(status, headers);
  if (!got) return false;
  const { size } = got.content;
  // A 200 of just the length that was asked for may be a part of a larger object, unless the size is known already.
  const mayBeAPart = status === 200 && size === ('suffix' in range ? range.suffix : lengthOf(range));
  if (mayBeAPart && asked['if-match'] === undefined) return false;
  const wanted = resolveRange(range, size);
  return size === 0 || (wanted?.start === got.span.start && wanted.end === got.span.end);
}

/** The answer as a proper 206, if it holds the range. A response that has begun has no other way to finish. */
function cutTo(range: ByteRange, response: UpstreamResponse): UpstreamResponse | undefined {
  const got = describeContent(
    response.headers['content-range'] === undefined ? response.status : 206,
    response.headers,
  );
  const wanted = got && resolveRange(range, got.content.size);
  if (!wanted || wanted.start < got.span.start || wanted.end > got.span.end) return undefined;
  const headers = {
    ...response.headers,
    'content-length': String(lengthOf(wanted)),
    'content-range': formatContentRange(wanted, got.content.size),
  };
  return { ...response, status: 206, headers, body: slice(response.body, got.span, wanted) };
}

async function* slice(body: AsyncIterable<Buffer>, sent: Span, wanted: Span): AsyncGenerator<Buffer> {
  let at = sent.start;
  for await (const chunk of body) {
    if (at + chunk.length > wanted.start) yield chunk.subarray(Math.max(0, wanted.start - at), wanted.end - at);
    at += chunk.length;
    if (at >= wanted.end && wanted.end < sent.end) return;
  }
}
