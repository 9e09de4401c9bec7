// Original file: proto/cache.proto

import type { Content as _s3cache_v1_Content, Content__Output as _s3cache_v1_Content__Output } from '../../s3cache/v1/Content.ts';

export interface ForgetRequest {
  'name'?: (string);
  'versionId'?: (string);
  'stamp'?: (string);
  'content'?: (_s3cache_v1_Content | null);
  'variant'?: (string);
}

export interface ForgetRequest__Output {
  'name': (string);
  'versionId': (string);
  'stamp': (string);
  'content': (_s3cache_v1_Content__Output | null);
  'variant': (string);
}
