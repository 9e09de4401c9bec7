// Original file: proto/cache.proto

import type { Long } from '@grpc/proto-loader';

export interface AllClearRequest {
  'generation'?: (string);
  'epoch'?: (number | string | Long);
  'node'?: (string);
}

export interface AllClearRequest__Output {
  'generation': (string);
  'epoch': (number);
  'node': (string);
}
