// Original file: proto/cache.proto


export interface ClaimRequest {
  'key'?: (string);
}

export interface ClaimRequest__Output {
  'key': (string);
}
