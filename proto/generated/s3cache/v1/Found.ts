// Original file: proto/cache.proto

import type { Head as _s3cache_v1_Head, Head__Output as _s3cache_v1_Head__Output } from '../../s3cache/v1/Head.ts';
import type { Span as _s3cache_v1_Span, Span__Output as _s3cache_v1_Span__Output } from '../../s3cache/v1/Span.ts';
import type { Grant as _s3cache_v1_Grant, Grant__Output as _s3cache_v1_Grant__Output } from '../../s3cache/v1/Grant.ts';

export interface Found {
  'head'?: (_s3cache_v1_Head | null);
  'body'?: (Buffer | Uint8Array | string);
  'fetched'?: (boolean);
  'revalidated'?: (boolean);
  'stale'?: (boolean);
  'keptBody'?: (boolean);
  'fetching'?: (_s3cache_v1_Span | null);
  'grant'?: (_s3cache_v1_Grant | null);
  '_body'?: "body";
}

export interface Found__Output {
  'head': (_s3cache_v1_Head__Output | null);
  'body'?: (Buffer);
  'fetched': (boolean);
  'revalidated': (boolean);
  'stale': (boolean);
  'keptBody': (boolean);
  'fetching': (_s3cache_v1_Span__Output | null);
  'grant': (_s3cache_v1_Grant__Output | null);
}
