import type { BypassReason } from '../../front-end/outcome.ts';

const MEANINGS: Record<BypassReason, string> = {
  'not-owner': 'the fleet is changing',
  'no-lease': 'its node cannot read the roster',
  settling: 'its node has just taken it over',
  held: 'it is being written',
  rule: 'CACHE_RULES excludes it',
  uncacheable: 'it has no ETag, or is being restored or replicated',
  'fetch-failed': 'its node could not fetch it from the store',
  unreachable: 'no node answers for it',
  changed: 'it changed in the store meanwhile',
  'too-large': 'it is larger than CACHE_MAX_OBJECT_SIZE_BYTES',
  busy: 'the cache has no memory to spare for it now',
  request: 'the request has a header or parameter that only the store understands',
  'no-store': 'the request or the object says Cache-Control: no-store',
  disabled: 'CACHE_ENABLED is false',
  'dry-run': 'CACHE_DRYRUN is true',
};

/** Why a read goes past the cache, in words. */
export function explainBypass(reason: string): string {
  return Object.hasOwn(MEANINGS, reason) ? MEANINGS[reason as BypassReason] : reason;
}
