// Original file: proto/cache.proto


export interface _s3cache_v1_AllClear_Hold {
  'name'?: (string);
  'writeId'?: (string);
  'holdMs'?: (number);
}

export interface _s3cache_v1_AllClear_Hold__Output {
  'name': (string);
  'writeId': (string);
  'holdMs': (number);
}

export interface AllClear {
  'given'?: (boolean);
  'holds'?: (_s3cache_v1_AllClear_Hold)[];
}

export interface AllClear__Output {
  'given': (boolean);
  'holds': (_s3cache_v1_AllClear_Hold__Output)[];
}
