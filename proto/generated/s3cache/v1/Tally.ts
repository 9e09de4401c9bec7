// Original file: proto/cache.proto

import type { Long } from '@grpc/proto-loader';

export interface Tally {
  'hits'?: (number);
  'misses'?: (number);
  'hitBytes'?: (number | string | Long);
  'bytesFromCache'?: (number | string | Long);
  'bytesFromStore'?: (number | string | Long);
  'bypasses'?: ({[key: string]: number | string | Long});
  'bypassCauses'?: ({[key: string]: number | string | Long});
}

export interface Tally__Output {
  'hits': (number);
  'misses': (number);
  'hitBytes': (number);
  'bytesFromCache': (number);
  'bytesFromStore': (number);
  'bypasses': ({[key: string]: number});
  'bypassCauses': ({[key: string]: number});
}
