// Original file: proto/cache.proto

import type { Head as _s3cache_v1_Head, Head__Output as _s3cache_v1_Head__Output } from '../../s3cache/v1/Head.ts';
import type { Long } from '@grpc/proto-loader';

export interface _s3cache_v1_InspectReply_Entry {
  'head'?: (_s3cache_v1_Head | null);
  'hasBody'?: (boolean);
  'ageMs'?: (number | string | Long);
  'expiresInMs'?: (number | string | Long);
  'reads'?: (number | string | Long);
  'onDisk'?: (boolean);
}

export interface _s3cache_v1_InspectReply_Entry__Output {
  'head': (_s3cache_v1_Head__Output | null);
  'hasBody': (boolean);
  'ageMs': (number);
  'expiresInMs': (number);
  'reads': (number);
  'onDisk': (boolean);
}

export interface InspectReply {
  'entry'?: (_s3cache_v1_InspectReply_Entry | null);
  'refusal'?: (string);
  'hasNothing'?: (boolean);
}

export interface InspectReply__Output {
  'entry': (_s3cache_v1_InspectReply_Entry__Output | null);
  'refusal': (string);
  'hasNothing': (boolean);
}
