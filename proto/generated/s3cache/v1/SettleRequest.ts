// Original file: proto/cache.proto

import type { Content as _s3cache_v1_Content, Content__Output as _s3cache_v1_Content__Output } from '../../s3cache/v1/Content.ts';

export interface SettleRequest {
  'name'?: (string);
  'content'?: (_s3cache_v1_Content | null);
}

export interface SettleRequest__Output {
  'name': (string);
  'content': (_s3cache_v1_Content__Output | null);
}
