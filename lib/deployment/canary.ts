// What the stack tells its canary, and what it hears back.

/** In the roster's bucket. The canary writes nowhere else. */
export const SCRATCH_PREFIX = 'canary/';
/** In each cached bucket. The canary reads random object keys under it, and expects none to exist. */
export const PROBE_PREFIX = 's3-cache-canary/';

/** It has one value for each `check`, 1 if that failed, and one for each `endpoint`, the failures of a run. */
export const CANARY_METRIC = 'canary.failed';

/** The checks of `doctor` that the canary runs. */
export const DOCTOR_CHECKS = ['signing', 'hits', 'odd-keys', 'empty-replies', 'content-length', 'events'] as const;
export const CANARY_CHECKS = ['notifications', 'front-end', 'node-access', ...DOCTOR_CHECKS] as const;

export type CanaryCheck = (typeof CANARY_CHECKS)[number];

/** Where every cached bucket must send its events. */
export type Subscription = 'eventbridge' | { queueArn: string; events: readonly string[] };

/** A function's CANARY_PLAN, in JSON. Buckets are named by the access keys' prefixes, since an environment is small. */
export interface CanaryPlan {
  /** The dimensions of its metrics. */
  service: string;
  endpoint: 'public' | 'private';
  /** Absent if the canary has no way to reach the endpoint. */
  url?: string | undefined;
  /** The secret of an access key that may read PROBE_PREFIX in each cached bucket. */
  readerSecret: string;
  /** That of one that may write SCRATCH_PREFIX. Absent if the cache fronts a store elsewhere, which lacks that bucket. */
  writerSecret?: string | undefined;
  subscription?: Subscription | undefined;
  /** The cached buckets that are elsewhere, and so have no subscription. */
  routed?: readonly string[] | undefined;
  eventTimeoutMs: number;
  skip: readonly CanaryCheck[];
}
