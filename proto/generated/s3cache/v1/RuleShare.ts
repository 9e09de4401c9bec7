// Original file: proto/cache.proto


export interface RuleShare {
  'prefix'?: (string);
  'maxShare'?: (number | string);
  'reservedShare'?: (number | string);
}

export interface RuleShare__Output {
  'prefix': (string);
  'maxShare': (number);
  'reservedShare': (number);
}
