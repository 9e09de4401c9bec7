// Original file: proto/cache.proto

import type { Content as _s3cache_v1_Content, Content__Output as _s3cache_v1_Content__Output } from '../../s3cache/v1/Content.ts';
import type { Long } from '@grpc/proto-loader';

export interface PinRequest {
  'pinId'?: (string);
  'name'?: (string);
  'content'?: (_s3cache_v1_Content | null);
  'blockSize'?: (number);
  'start'?: (number | string | Long);
  'end'?: (number | string | Long);
  'forHit'?: (boolean);
  'survey'?: (boolean);
}

export interface PinRequest__Output {
  'pinId': (string);
  'name': (string);
  'content': (_s3cache_v1_Content__Output | null);
  'blockSize': (number);
  'start': (number);
  'end': (number);
  'forHit': (boolean);
  'survey': (boolean);
}
