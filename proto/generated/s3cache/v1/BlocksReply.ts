// Original file: proto/cache.proto

import type { StoreError as _s3cache_v1_StoreError, StoreError__Output as _s3cache_v1_StoreError__Output } from '../../s3cache/v1/StoreError.ts';

// Original file: proto/cache.proto

export const _s3cache_v1_BlocksReply_Status = {
  failed: 'failed',
  ok: 'ok',
  changed: 'changed',
  busy: 'busy',
} as const;

export type _s3cache_v1_BlocksReply_Status =
  | 'failed'
  | 0
  | 'ok'
  | 1
  | 'changed'
  | 2
  | 'busy'
  | 3

export type _s3cache_v1_BlocksReply_Status__Output = typeof _s3cache_v1_BlocksReply_Status[keyof typeof _s3cache_v1_BlocksReply_Status]

export interface BlocksReply {
  'status'?: (_s3cache_v1_BlocksReply_Status);
  'missing'?: (number);
  'data'?: (Buffer | Uint8Array | string);
  'storeError'?: (_s3cache_v1_StoreError | null);
}

export interface BlocksReply__Output {
  'status': (_s3cache_v1_BlocksReply_Status__Output);
  'missing': (number);
  'data': (Buffer);
  'storeError': (_s3cache_v1_StoreError__Output | null);
}
