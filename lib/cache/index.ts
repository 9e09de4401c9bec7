export { Cache } from './cache.ts';
export { ENTRY_OVERHEAD_BYTES } from './columns.ts';
export type { LoadTicket } from './loads.ts';
export type {
  CacheClock,
  CacheLimits,
  CacheOptions,
  CacheStats,
  ComputeDecision,
  ComputeOutcome,
  ExpiryPolicy,
  Loaded,
  LoadOptions,
  Quota,
  RemovalCause,
} from './options.ts';
