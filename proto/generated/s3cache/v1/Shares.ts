// Original file: proto/cache.proto

import type { RuleShare as _s3cache_v1_RuleShare, RuleShare__Output as _s3cache_v1_RuleShare__Output } from '../../s3cache/v1/RuleShare.ts';

export interface Shares {
  'rules'?: (_s3cache_v1_RuleShare)[];
}

export interface Shares__Output {
  'rules': (_s3cache_v1_RuleShare__Output)[];
}
