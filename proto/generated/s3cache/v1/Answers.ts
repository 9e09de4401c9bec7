// Original file: proto/cache.proto

import type { Answer as _s3cache_v1_Answer, Answer__Output as _s3cache_v1_Answer__Output } from '../../s3cache/v1/Answer.ts';
import type { Epoch as _s3cache_v1_Epoch, Epoch__Output as _s3cache_v1_Epoch__Output } from '../../s3cache/v1/Epoch.ts';
import type { Shares as _s3cache_v1_Shares, Shares__Output as _s3cache_v1_Shares__Output } from '../../s3cache/v1/Shares.ts';
import type { Recall as _s3cache_v1_Recall, Recall__Output as _s3cache_v1_Recall__Output } from '../../s3cache/v1/Recall.ts';

export interface Answers {
  'answers'?: (_s3cache_v1_Answer)[];
  'epoch'?: (_s3cache_v1_Epoch | null);
  'shares'?: (_s3cache_v1_Shares | null);
  'recall'?: (_s3cache_v1_Recall | null);
}

export interface Answers__Output {
  'answers': (_s3cache_v1_Answer__Output)[];
  'epoch': (_s3cache_v1_Epoch__Output | null);
  'shares': (_s3cache_v1_Shares__Output | null);
  'recall': (_s3cache_v1_Recall__Output | null);
}
