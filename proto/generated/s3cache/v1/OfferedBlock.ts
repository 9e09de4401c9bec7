// Original file: proto/cache.proto

import type { Content as _s3cache_v1_Content, Content__Output as _s3cache_v1_Content__Output } from '../../s3cache/v1/Content.ts';
import type { Long } from '@grpc/proto-loader';

export interface OfferedBlock {
  'name'?: (string);
  'content'?: (_s3cache_v1_Content | null);
  'blockSize'?: (number);
  'start'?: (number | string | Long);
  'end'?: (number | string | Long);
  'isFinal'?: (boolean);
  'rank'?: (number);
}

export interface OfferedBlock__Output {
  'name': (string);
  'content': (_s3cache_v1_Content__Output | null);
  'blockSize': (number);
  'start': (number);
  'end': (number);
  'isFinal': (boolean);
  'rank': (number);
}
