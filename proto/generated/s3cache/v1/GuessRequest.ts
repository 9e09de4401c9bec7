// Original file: proto/cache.proto

import type { BlocksRequest as _s3cache_v1_BlocksRequest, BlocksRequest__Output as _s3cache_v1_BlocksRequest__Output } from '../../s3cache/v1/BlocksRequest.ts';
import type { Long } from '@grpc/proto-loader';

// Original file: proto/cache.proto

export const _s3cache_v1_GuessRequest_Kind = {
  ranges: 'ranges',
  listing: 'listing',
  passes: 'passes',
} as const;

export type _s3cache_v1_GuessRequest_Kind =
  | 'ranges'
  | 0
  | 'listing'
  | 1
  | 'passes'
  | 2

export type _s3cache_v1_GuessRequest_Kind__Output = typeof _s3cache_v1_GuessRequest_Kind[keyof typeof _s3cache_v1_GuessRequest_Kind]

// Original file: proto/cache.proto

export const _s3cache_v1_GuessRequest_Outcome = {
  declined: 'declined',
  fetched: 'fetched',
  cached: 'cached',
} as const;

export type _s3cache_v1_GuessRequest_Outcome =
  | 'declined'
  | 0
  | 'fetched'
  | 1
  | 'cached'
  | 2

export type _s3cache_v1_GuessRequest_Outcome__Output = typeof _s3cache_v1_GuessRequest_Outcome[keyof typeof _s3cache_v1_GuessRequest_Outcome]

export interface GuessRequest {
  'kind'?: (_s3cache_v1_GuessRequest_Kind);
  'name'?: (string);
  'start'?: (number | string | Long);
  'end'?: (number | string | Long);
  'of'?: (_s3cache_v1_BlocksRequest | null);
}

export interface GuessRequest__Output {
  'kind': (_s3cache_v1_GuessRequest_Kind__Output);
  'name': (string);
  'start': (number);
  'end': (number);
  'of': (_s3cache_v1_BlocksRequest__Output | null);
}
