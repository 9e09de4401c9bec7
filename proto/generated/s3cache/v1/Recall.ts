// Original file: proto/cache.proto

import type { Long } from '@grpc/proto-loader';

export interface Recall {
  'serial'?: (number | string | Long);
  'slots'?: (number)[];
  'all'?: (boolean);
}

export interface Recall__Output {
  'serial': (number);
  'slots': (number)[];
  'all': (boolean);
}
