// Original file: proto/cache.proto

import type { Content as _s3cache_v1_Content, Content__Output as _s3cache_v1_Content__Output } from '../../s3cache/v1/Content.ts';
import type { Long } from '@grpc/proto-loader';

export interface Head {
  'stamp'?: (string);
  'content'?: (_s3cache_v1_Content | null);
  'headers'?: ({[key: string]: string});
  'checksums'?: ({[key: string]: string});
  'blockSize'?: (number);
  'maxResponseBytes'?: (number | string | Long);
}

export interface Head__Output {
  'stamp': (string);
  'content': (_s3cache_v1_Content__Output | null);
  'headers': ({[key: string]: string});
  'checksums': ({[key: string]: string});
  'blockSize': (number);
  'maxResponseBytes': (number);
}
