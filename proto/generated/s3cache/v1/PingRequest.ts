// Original file: proto/cache.proto


export interface PingRequest {
}

export interface PingRequest__Output {
}
