// Original file: proto/cache.proto

import type { Epoch as _s3cache_v1_Epoch, Epoch__Output as _s3cache_v1_Epoch__Output } from '../../s3cache/v1/Epoch.ts';

export interface Refusal {
  'reason'?: (string);
  'epoch'?: (_s3cache_v1_Epoch | null);
}

export interface Refusal__Output {
  'reason': (string);
  'epoch': (_s3cache_v1_Epoch__Output | null);
}
