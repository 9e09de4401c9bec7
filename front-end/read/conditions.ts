import type { Headers } from '../../lib/http/message.ts';
import type { Content } from '../../lib/s3/content.ts';

export type Verdict = 'send' | 'not-modified' | 'ask-store';

/**
 * Evaluates a conditional read only where all stores agree: each header has one ETag or one past date, and the headers
 * do not conflict. Lists, `*`, conflicts and failures (each store words its own 412) are left to the store.
 */
export function judgeConditions(headers: Headers, content: Content, now: number): Verdict {
  const { 'if-match': match, 'if-unmodified-since': unmodifiedSince } = headers;
  if (match !== undefined && isEtag(match, content) !== true) return 'ask-store';
  if (unmodifiedSince !== undefined && isModifiedSince(unmodifiedSince, content, Infinity) !== false)
    return 'ask-store';

  // Some stores ignore If-Range, so they agree only if it holds.
  const { 'if-range': ifRange } = headers;
  if (ifRange !== undefined && !isCurrent(ifRange, content)) return 'ask-store';

  const { 'if-none-match': noneMatch, 'if-modified-since': modifiedSince } = headers;
  if (noneMatch === undefined && modifiedSince === undefined) return 'send';
  const unchanged = new Set<boolean | undefined>();
  if (noneMatch !== undefined) unchanged.add(isEtag(noneMatch, content));
  if (modifiedSince !== undefined) {
    const modified = isModifiedSince(modifiedSince, content, now);
    unchanged.add(modified === undefined ? undefined : !modified);
  }
  if (unchanged.size > 1 || unchanged.has(undefined)) return 'ask-store';
  return unchanged.has(true) ? 'not-modified' : 'send';
}

/** Most stores answer 404 whatever the conditions. SeaweedFS first fails a precondition, or a date that it cannot read. */
export function mayFailBeforeNotFound(headers: Headers): boolean {
  const { 'if-match': match, 'if-unmodified-since': unmodifiedSince, 'if-modified-since': since } = headers;
  return match !== undefined || unmodifiedSince !== undefined || (since !== undefined && !isHttpDate(since));
}

function isCurrent(validator: string, { etag, lastModified }: Content): boolean {
  return (validator === etag && etag.startsWith('"')) || (validator === lastModified && isHttpDate(validator));
}

function isHttpDate(text: string): boolean {
  return new Date(text).toUTCString() === text && Date.parse(text) > 0;
}

function isEtag(header: string, { etag }: Content): boolean | undefined {
  if (header === etag || `"${header}"` === etag) return true;
  // Ceph compares only as many characters as the ETag has.
  return /^("[\w-]+"|[\w-]+)$/.test(header) && !header.includes(etag.replaceAll('"', '')) ? false : undefined;
}

/** AWS ignores an If-Modified-Since in the future, and Ceph does not. */
function isModifiedSince(header: string, { lastModified }: Content, latest: number): boolean | undefined {
  const [since, modified] = [Date.parse(header), Date.parse(lastModified)];
  const plain = isHttpDate(header) && since <= latest && !Number.isNaN(modified);
  return plain ? modified > since : undefined;
}
