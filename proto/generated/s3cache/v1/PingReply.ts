// Original file: proto/cache.proto


export interface PingReply {
  'leaseless'?: (boolean);
}

export interface PingReply__Output {
  'leaseless': (boolean);
}
