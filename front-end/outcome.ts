import type { RefusalReason } from '../lib/fleet/peer.ts';
import type { Headers } from '../lib/http/message.ts';

/** Why an object read went straight to S3. One set feeds the Cache-Status header, the log and the metric. */
export type BypassReason =
  /** The owner declined, or other misses hold all that they may. */
  | RefusalReason
  /** The roster is empty or cannot be read, or a node does not answer. */
  | 'unreachable'
  /** The object changed around the cache. */
  | 'changed'
  | 'too-large'
  /** A parameter, header, range or condition that only S3 can answer. */
  | 'request'
  | 'no-store'
  | 'disabled'
  | 'dry-run';

/** The less usual cause of a reason that has several. Only the status page and `stats` tell these apart. */
export type BypassCause = 'object-no-store' | 'object-key' | 'access-point';

export class Bypass {
  constructor(readonly reason: BypassReason) {}
}

const CACHE = 's3-cache';

/** These set `X-Cache`, and `Cache-Status` as in RFC 9211. */
export function markCached(headers: Headers, fetchedFor: 'miss' | 'stale' | 'request' | false): void {
  headers['x-cache'] = fetchedFor ? 'MISS' : 'HIT';
  headers['cache-status'] = fetchedFor ? `${CACHE}; fwd=${fetchedFor}` : `${CACHE}; hit`;
}

export function markStale(headers: Headers): void {
  headers['cache-status'] = `${CACHE}; hit; detail=stale-if-error`;
}

/** Without a reason, the request was no object read. */
export function markBypassed(headers: Headers, reason?: BypassReason): void {
  headers['x-cache'] = 'BYPASS';
  headers['cache-status'] = reason ? `${CACHE}; fwd=bypass; detail=${reason}` : `${CACHE}; fwd=method`;
}
