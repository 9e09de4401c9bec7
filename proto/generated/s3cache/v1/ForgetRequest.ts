// Original file: proto/cache.proto


export interface ForgetRequest {
  'name'?: (string);
  'versionId'?: (string);
  'stamp'?: (string);
}

export interface ForgetRequest__Output {
  'name': (string);
  'versionId': (string);
  'stamp': (string);
}
