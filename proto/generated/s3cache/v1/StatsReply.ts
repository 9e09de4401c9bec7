// Original file: proto/cache.proto

import type { DiskStats as _s3cache_v1_DiskStats, DiskStats__Output as _s3cache_v1_DiskStats__Output } from '../../s3cache/v1/DiskStats.ts';
import type { HandoverStats as _s3cache_v1_HandoverStats, HandoverStats__Output as _s3cache_v1_HandoverStats__Output } from '../../s3cache/v1/HandoverStats.ts';
import type { Usage as _s3cache_v1_Usage, Usage__Output as _s3cache_v1_Usage__Output } from '../../s3cache/v1/Usage.ts';
import type { VitalSigns as _s3cache_v1_VitalSigns, VitalSigns__Output as _s3cache_v1_VitalSigns__Output } from '../../s3cache/v1/VitalSigns.ts';
import type { Long } from '@grpc/proto-loader';

export interface _s3cache_v1_StatsReply_HotKey {
  'name'?: (string);
  'reads'?: (number | string | Long);
}

export interface _s3cache_v1_StatsReply_HotKey__Output {
  'name': (string);
  'reads': (number);
}

export interface StatsReply {
  'hits'?: (number | string | Long);
  'misses'?: (number | string | Long);
  'sizeBytes'?: (number | string | Long);
  'maxSizeBytes'?: (number | string | Long);
  'residentBytes'?: (number | string | Long);
  'objects'?: (number | string | Long);
  'evictions'?: (number | string | Long);
  'uniqueKeys'?: (number | string | Long);
  'uniqueBytes'?: (number | string | Long);
  'hottest'?: (_s3cache_v1_StatsReply_HotKey)[];
  'bytesFromCache'?: (number | string | Long);
  'bytesFromStore'?: (number | string | Long);
  'bypassReasons'?: ({[key: string]: number | string | Long});
  'evictionLimits'?: ({[key: string]: number | string | Long});
  'disk'?: (_s3cache_v1_DiskStats | null);
  'prefetchBytes'?: ({[key: string]: number | string | Long});
  'handover'?: (_s3cache_v1_HandoverStats | null);
  'usage'?: (_s3cache_v1_Usage | null);
  'bypassCauses'?: ({[key: string]: number | string | Long});
  'vitals'?: (_s3cache_v1_VitalSigns | null);
}

export interface StatsReply__Output {
  'hits': (number);
  'misses': (number);
  'sizeBytes': (number);
  'maxSizeBytes': (number);
  'residentBytes': (number);
  'objects': (number);
  'evictions': (number);
  'uniqueKeys': (number);
  'uniqueBytes': (number);
  'hottest': (_s3cache_v1_StatsReply_HotKey__Output)[];
  'bytesFromCache': (number);
  'bytesFromStore': (number);
  'bypassReasons': ({[key: string]: number});
  'evictionLimits': ({[key: string]: number});
  'disk': (_s3cache_v1_DiskStats__Output | null);
  'prefetchBytes': ({[key: string]: number});
  'handover': (_s3cache_v1_HandoverStats__Output | null);
  'usage': (_s3cache_v1_Usage__Output | null);
  'bypassCauses': ({[key: string]: number});
  'vitals': (_s3cache_v1_VitalSigns__Output | null);
}
