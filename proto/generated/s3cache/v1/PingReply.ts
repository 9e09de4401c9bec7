// Original file: proto/cache.proto


export interface PingReply {
}

export interface PingReply__Output {
}
