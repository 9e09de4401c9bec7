// Original file: proto/cache.proto

import type { Refusal as _s3cache_v1_Refusal, Refusal__Output as _s3cache_v1_Refusal__Output } from '../../s3cache/v1/Refusal.ts';

export interface ChangeReply {
  'refusal'?: (_s3cache_v1_Refusal | null);
  'listed'?: (string)[];
}

export interface ChangeReply__Output {
  'refusal': (_s3cache_v1_Refusal__Output | null);
  'listed': (string)[];
}
