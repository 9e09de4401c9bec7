// Original file: proto/cache.proto

import type { Long } from '@grpc/proto-loader';

export interface Receipt {
  'generation'?: (string);
  'epoch'?: (number | string | Long);
  'settling'?: (boolean);
  'busyMs'?: (number);
  'keptBytes'?: (number | string | Long);
}

export interface Receipt__Output {
  'generation': (string);
  'epoch': (number);
  'settling': (boolean);
  'busyMs': (number);
  'keptBytes': (number);
}
