// What a store's lifecycle rules do to an object with no write that we could see.
import type { Headers } from '../http/message.ts';

/** The error for a GET of an object that has to be restored first. */
export const ARCHIVED = 'InvalidObjectState';

function isArchiveClass(storageClass: string | undefined): boolean {
  return storageClass === 'GLACIER' || storageClass === 'DEEP_ARCHIVE';
}

/** The store answers a HEAD of such an object as usual, and may refuse a GET. */
export function mayBeArchived(headers: Headers): boolean {
  if (headers['x-amz-archive-status'] !== undefined) return true;
  return isArchiveClass(headers['x-amz-storage-class']) && headers['x-amz-restore'] === undefined;
}

/** When the object, or its restored copy, is due to be removed, by the wall clock. Infinity if it is not. */
export function removalDateOf(headers: Headers): number {
  return Math.min(expiryDateIn(headers['x-amz-expiration']), expiryDateIn(headers['x-amz-restore']));
}

function expiryDateIn(header: string | undefined): number {
  return (header && Date.parse(/expiry-date="([^"]+)"/.exec(header)?.[1] ?? '')) || Infinity;
}
