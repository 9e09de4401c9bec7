// Original file: proto/cache.proto

import type { Long } from '@grpc/proto-loader';

export interface _s3cache_v1_VitalSigns_Condition {
  'kind'?: (string);
  'cause'?: (string);
  'advice'?: (string);
  'times'?: (number | string | Long);
}

export interface _s3cache_v1_VitalSigns_Condition__Output {
  'kind': (string);
  'cause': (string);
  'advice': (string);
  'times': (number);
}

export interface VitalSigns {
  'id'?: (string);
  'recent'?: ({[key: string]: number | string | Long});
  'conditions'?: (_s3cache_v1_VitalSigns_Condition)[];
  'storeFailures'?: (number | string | Long);
}

export interface VitalSigns__Output {
  'id': (string);
  'recent': ({[key: string]: number});
  'conditions': (_s3cache_v1_VitalSigns_Condition__Output)[];
  'storeFailures': (number);
}
