// Original file: proto/cache.proto

import type { Head as _s3cache_v1_Head, Head__Output as _s3cache_v1_Head__Output } from './Head.ts';

export interface Found {
  'head'?: (_s3cache_v1_Head | null);
  'body'?: (Buffer | Uint8Array | string);
  'fetched'?: (boolean);
  'revalidated'?: (boolean);
  'stale'?: (boolean);
  'keptBody'?: (boolean);
  '_body'?: "body";
}

export interface Found__Output {
  'head': (_s3cache_v1_Head__Output | null);
  'body'?: (Buffer);
  'fetched': (boolean);
  'revalidated': (boolean);
  'stale': (boolean);
  'keptBody': (boolean);
}
