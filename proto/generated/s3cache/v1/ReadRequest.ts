// Original file: proto/cache.proto


export interface ReadRequest {
  'name'?: (string);
  'versionId'?: (string);
  'wantsBody'?: (boolean);
  'range'?: (string);
  'wantsChecksums'?: (boolean);
  'refresh'?: (boolean);
  'knownStamp'?: (string);
  'cachedOnly'?: (boolean);
  'lastKnown'?: (boolean);
  'variant'?: (string);
  'wantsGrant'?: (boolean);
  'traceparent'?: (string);
  '_traceparent'?: "traceparent";
}

export interface ReadRequest__Output {
  'name': (string);
  'versionId': (string);
  'wantsBody': (boolean);
  'range': (string);
  'wantsChecksums': (boolean);
  'refresh': (boolean);
  'knownStamp': (string);
  'cachedOnly': (boolean);
  'lastKnown': (boolean);
  'variant': (string);
  'wantsGrant': (boolean);
  'traceparent'?: (string);
}
