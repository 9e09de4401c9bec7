// Original file: proto/cache.proto

import type { UsageRow as _s3cache_v1_UsageRow, UsageRow__Output as _s3cache_v1_UsageRow__Output } from '../../s3cache/v1/UsageRow.ts';

export interface Usage {
  'buckets'?: (_s3cache_v1_UsageRow)[];
  'rules'?: (_s3cache_v1_UsageRow)[];
  'accessKeys'?: (_s3cache_v1_UsageRow)[];
}

export interface Usage__Output {
  'buckets': (_s3cache_v1_UsageRow__Output)[];
  'rules': (_s3cache_v1_UsageRow__Output)[];
  'accessKeys': (_s3cache_v1_UsageRow__Output)[];
}
