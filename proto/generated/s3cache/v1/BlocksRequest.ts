// Original file: proto/cache.proto

import type { Content as _s3cache_v1_Content, Content__Output as _s3cache_v1_Content__Output } from '../../s3cache/v1/Content.ts';
import type { Span as _s3cache_v1_Span, Span__Output as _s3cache_v1_Span__Output } from '../../s3cache/v1/Span.ts';
import type { Long } from '@grpc/proto-loader';

// Original file: proto/cache.proto

export const _s3cache_v1_BlocksRequest_Action = {
  probe: 'probe',
  prepare: 'prepare',
  send: 'send',
} as const;

export type _s3cache_v1_BlocksRequest_Action =
  | 'probe'
  | 0
  | 'prepare'
  | 1
  | 'send'
  | 2

export type _s3cache_v1_BlocksRequest_Action__Output = typeof _s3cache_v1_BlocksRequest_Action[keyof typeof _s3cache_v1_BlocksRequest_Action]

export interface BlocksRequest {
  'action'?: (_s3cache_v1_BlocksRequest_Action);
  'name'?: (string);
  'versionId'?: (string);
  'content'?: (_s3cache_v1_Content | null);
  'blockSize'?: (number);
  'start'?: (number | string | Long);
  'end'?: (number | string | Long);
  'aheadEnd'?: (number | string | Long);
  'cachedOnly'?: (boolean);
  'requesterPays'?: (boolean);
  'atOwner'?: (_s3cache_v1_Span | null);
  'handOver'?: (boolean);
  'traceparent'?: (string);
  '_traceparent'?: "traceparent";
}

export interface BlocksRequest__Output {
  'action': (_s3cache_v1_BlocksRequest_Action__Output);
  'name': (string);
  'versionId': (string);
  'content': (_s3cache_v1_Content__Output | null);
  'blockSize': (number);
  'start': (number);
  'end': (number);
  'aheadEnd': (number);
  'cachedOnly': (boolean);
  'requesterPays': (boolean);
  'atOwner': (_s3cache_v1_Span__Output | null);
  'handOver': (boolean);
  'traceparent'?: (string);
}
