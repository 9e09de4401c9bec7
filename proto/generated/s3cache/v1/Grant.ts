// Original file: proto/cache.proto


export interface Grant {
  'slot'?: (number);
  'ms'?: (number);
}

export interface Grant__Output {
  'slot': (number);
  'ms': (number);
}
