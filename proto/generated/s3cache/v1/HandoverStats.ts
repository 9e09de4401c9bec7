// Original file: proto/cache.proto

import type { Long } from '@grpc/proto-loader';

export interface HandoverStats {
  'toSend'?: (number | string | Long);
  'toReceive'?: (number | string | Long);
  'sentBytes'?: (number | string | Long);
  'receivedBytes'?: (number | string | Long);
  'receivedObjects'?: (number | string | Long);
  'unconfirmedObjects'?: (number | string | Long);
}

export interface HandoverStats__Output {
  'toSend': (number);
  'toReceive': (number);
  'sentBytes': (number);
  'receivedBytes': (number);
  'receivedObjects': (number);
  'unconfirmedObjects': (number);
}
