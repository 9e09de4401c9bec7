// Original file: proto/cache.proto


export interface StatsRequest {
  'hottest'?: (number);
}

export interface StatsRequest__Output {
  'hottest': (number);
}
