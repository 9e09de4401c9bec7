// Original file: proto/cache.proto


export interface RenewRequest {
}

export interface RenewRequest__Output {
}
