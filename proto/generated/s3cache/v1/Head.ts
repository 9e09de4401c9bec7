// Original file: proto/cache.proto

import type { Content as _s3cache_v1_Content, Content__Output as _s3cache_v1_Content__Output } from '../../s3cache/v1/Content.ts';
import type { Span as _s3cache_v1_Span, Span__Output as _s3cache_v1_Span__Output } from '../../s3cache/v1/Span.ts';
import type { Long } from '@grpc/proto-loader';

export interface Head {
  'stamp'?: (string);
  'content'?: (_s3cache_v1_Content | null);
  'headers'?: ({[key: string]: string});
  'checksums'?: ({[key: string]: string});
  'blockSize'?: (number);
  'maxResponseBytes'?: (number | string | Long);
  'part'?: (_s3cache_v1_Span | null);
}

export interface Head__Output {
  'stamp': (string);
  'content': (_s3cache_v1_Content__Output | null);
  'headers': ({[key: string]: string});
  'checksums': ({[key: string]: string});
  'blockSize': (number);
  'maxResponseBytes': (number);
  'part': (_s3cache_v1_Span__Output | null);
}
