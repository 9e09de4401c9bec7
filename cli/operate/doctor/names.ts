/** In the order in which they run. */
export const CHECK_NAMES = [
  'signing',
  'fleet',
  'hits',
  'read-after-write',
  'ranges',
  'odd-keys',
  'query',
  'headers',
  'text-bodies',
  'empty-replies',
  'content-length',
  'streaming',
  'largest-upload',
  'large-download',
  'events',
] as const;

export type CheckName = (typeof CHECK_NAMES)[number];
