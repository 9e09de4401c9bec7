// Original file: proto/cache.proto

import type { Long } from '@grpc/proto-loader';

export interface Epoch {
  'generation'?: (string);
  'epoch'?: (number | string | Long);
  'leaseMs'?: (number);
  'nodes'?: (string)[];
}

export interface Epoch__Output {
  'generation': (string);
  'epoch': (number);
  'leaseMs': (number);
  'nodes': (string)[];
}
