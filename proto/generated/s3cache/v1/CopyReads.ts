// Original file: proto/cache.proto


export interface CopyReads {
  'key'?: (string);
  'reads'?: (number);
}

export interface CopyReads__Output {
  'key': (string);
  'reads': (number);
}
