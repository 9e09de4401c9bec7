// Original file: proto/cache.proto


export interface StoreError {
  'status'?: (number);
  'headers'?: ({[key: string]: string});
  'body'?: (Buffer | Uint8Array | string);
  'fetched'?: (boolean);
  '_body'?: "body";
}

export interface StoreError__Output {
  'status': (number);
  'headers': ({[key: string]: string});
  'body'?: (Buffer);
  'fetched': (boolean);
}
