// Original file: proto/cache.proto

import type { Head as _s3cache_v1_Head, Head__Output as _s3cache_v1_Head__Output } from '../../s3cache/v1/Head.ts';
import type { Long } from '@grpc/proto-loader';

export interface OfferedHead {
  'key'?: (string);
  'head'?: (_s3cache_v1_Head | null);
  'body'?: (Buffer | Uint8Array | string);
  'hasChecksums'?: (boolean);
  'ageMs'?: (number | string | Long);
  'ownedUntil'?: (number | string | Long);
  'isYoung'?: (boolean);
  'reads'?: (number | string | Long);
  'rank'?: (number);
  '_body'?: "body";
  '_ageMs'?: "ageMs";
}

export interface OfferedHead__Output {
  'key': (string);
  'head': (_s3cache_v1_Head__Output | null);
  'body'?: (Buffer);
  'hasChecksums': (boolean);
  'ageMs'?: (number);
  'ownedUntil': (number);
  'isYoung': (boolean);
  'reads': (number);
  'rank': (number);
}
