// Original file: proto/cache.proto

import type { Answer as _s3cache_v1_Answer, Answer__Output as _s3cache_v1_Answer__Output } from '../../s3cache/v1/Answer.ts';

export interface Answers {
  'answers'?: (_s3cache_v1_Answer)[];
}

export interface Answers__Output {
  'answers': (_s3cache_v1_Answer__Output)[];
}
