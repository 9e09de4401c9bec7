// Original file: proto/cache.proto

import type { Question as _s3cache_v1_Question, Question__Output as _s3cache_v1_Question__Output } from '../../s3cache/v1/Question.ts';
import type { Tally as _s3cache_v1_Tally, Tally__Output as _s3cache_v1_Tally__Output } from '../../s3cache/v1/Tally.ts';
import type { Usage as _s3cache_v1_Usage, Usage__Output as _s3cache_v1_Usage__Output } from '../../s3cache/v1/Usage.ts';
import type { CopyReads as _s3cache_v1_CopyReads, CopyReads__Output as _s3cache_v1_CopyReads__Output } from '../../s3cache/v1/CopyReads.ts';
import type { Long } from '@grpc/proto-loader';

export interface Questions {
  'questions'?: (_s3cache_v1_Question)[];
  'tally'?: (_s3cache_v1_Tally | null);
  'cancelled'?: (number)[];
  'usage'?: (_s3cache_v1_Usage | null);
  'recalled'?: (number | string | Long);
  'copyReads'?: (_s3cache_v1_CopyReads)[];
  '_recalled'?: "recalled";
}

export interface Questions__Output {
  'questions': (_s3cache_v1_Question__Output)[];
  'tally': (_s3cache_v1_Tally__Output | null);
  'cancelled': (number)[];
  'usage': (_s3cache_v1_Usage__Output | null);
  'recalled'?: (number);
  'copyReads': (_s3cache_v1_CopyReads__Output)[];
}
