// Original file: proto/cache.proto

import type { Long } from '@grpc/proto-loader';

export interface Content {
  'etag'?: (string);
  'size'?: (number | string | Long);
  'lastModified'?: (string);
  'edition'?: (string);
}

export interface Content__Output {
  'etag': (string);
  'size': (number);
  'lastModified': (string);
  'edition': (string);
}
