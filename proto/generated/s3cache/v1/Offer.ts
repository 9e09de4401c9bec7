// Original file: proto/cache.proto

import type { OfferedHead as _s3cache_v1_OfferedHead, OfferedHead__Output as _s3cache_v1_OfferedHead__Output } from '../../s3cache/v1/OfferedHead.ts';
import type { OfferedBlock as _s3cache_v1_OfferedBlock, OfferedBlock__Output as _s3cache_v1_OfferedBlock__Output } from '../../s3cache/v1/OfferedBlock.ts';
import type { Long } from '@grpc/proto-loader';

export interface Offer {
  'generation'?: (string);
  'epoch'?: (number | string | Long);
  'node'?: (string);
  'stores'?: (string);
  'heads'?: (_s3cache_v1_OfferedHead)[];
  'blocks'?: (_s3cache_v1_OfferedBlock)[];
  'pending'?: (number | string | Long);
}

export interface Offer__Output {
  'generation': (string);
  'epoch': (number);
  'node': (string);
  'stores': (string);
  'heads': (_s3cache_v1_OfferedHead__Output)[];
  'blocks': (_s3cache_v1_OfferedBlock__Output)[];
  'pending': (number);
}
