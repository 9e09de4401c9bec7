// Original file: proto/cache.proto

import type { Question as _s3cache_v1_Question, Question__Output as _s3cache_v1_Question__Output } from '../../s3cache/v1/Question.ts';
import type { Tally as _s3cache_v1_Tally, Tally__Output as _s3cache_v1_Tally__Output } from '../../s3cache/v1/Tally.ts';
import type { Usage as _s3cache_v1_Usage, Usage__Output as _s3cache_v1_Usage__Output } from '../../s3cache/v1/Usage.ts';

export interface Questions {
  'questions'?: (_s3cache_v1_Question)[];
  'tally'?: (_s3cache_v1_Tally | null);
  'cancelled'?: (number)[];
  'usage'?: (_s3cache_v1_Usage | null);
}

export interface Questions__Output {
  'questions': (_s3cache_v1_Question__Output)[];
  'tally': (_s3cache_v1_Tally__Output | null);
  'cancelled': (number)[];
  'usage': (_s3cache_v1_Usage__Output | null);
}
