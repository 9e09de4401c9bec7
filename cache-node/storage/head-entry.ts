import { randomBytes } from 'node:crypto';
import type { Head, Refusal, StoreError } from '../../lib/fleet/peer.ts';
import type { Span } from '../../lib/s3/range.ts';

/** The `fetchedAt` of a head (an object's metadata) that has to be checked with the store before it is served. */
export const NEVER_CONFIRMED = -Infinity;

/** The `sequence` of a head from the disk or from another node. No read that must revalidate accepts it. */
export const NOT_FETCHED_HERE = 1;

/** How many further heads one object may have, for its variants and versions. A write drops them all in one go. */
export const MAX_VARIANTS = 2048;

export interface HeadEntry {
  kind: 'head';
  head: Head;
  /** The whole of a small object, unless only its head was asked for. */
  body: Buffer | undefined;
  /** False if the head came from a range response, which lacks the object's checksums. */
  hasChecksums: boolean;
  /** It replaced a head that had expired or had to be revalidated. */
  revalidated: boolean;
  /** Its body was taken from the previous head, because the content was the same. */
  keptBody: boolean;
  /** The bytes of a large object that came, or are coming, with this head. */
  fetching?: Span | undefined;
  /** Numbers this node's fetches in the order in which they began. */
  sequence: number;
  fetchedAt: number;
  lastReadAt: number;
  reads: number;
  /** When it was first requested as a fallback, because the store had failed. */
  failingSince?: number;
  /** The serial of the record on disk that holds the same head. */
  diskSerial: number | undefined;
}

/**
 * The result of fetching a head. Heads and `no-store` refusals are cached. Any other result goes to the readers that
 * shared the fetch, and removes the old head unless `isOutage` is set.
 */
export type HeadFetch = HeadEntry | ((StoreError | Refusal) & { sequence: number; isOutage?: boolean });

/** A random prefix, so that stamps (the ids of fetched heads) from different sources never collide. */
export function newStampPrefix(): string {
  return randomBytes(9).toString('base64url');
}
