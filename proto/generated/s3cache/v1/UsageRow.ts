// Original file: proto/cache.proto


export interface UsageRow {
  'name'?: (string);
  'hits'?: (number | string);
  'misses'?: (number | string);
  'bypasses'?: (number | string);
  'bytesFromCache'?: (number | string);
  'bytesFromStore'?: (number | string);
  'memoryBytes'?: (number | string);
  'diskBytes'?: (number | string);
}

export interface UsageRow__Output {
  'name': (string);
  'hits': (number);
  'misses': (number);
  'bypasses': (number);
  'bytesFromCache': (number);
  'bytesFromStore': (number);
  'memoryBytes': (number);
  'diskBytes': (number);
}
