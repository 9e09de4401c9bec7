import type { Key } from './options.ts';

/** A well-mixed 32-bit hash. It picks shards and names ghosts; it never stands in for a stored key. */
export function fingerprint(key: Key): number {
  let hash = 0x811c9dc5;
  if (typeof key === 'number') hash ^= key ^ Math.imul(key / 2 ** 32, 0x01000193);
  else for (let i = 0; i < key.length; i++) hash = Math.imul(hash ^ key.charCodeAt(i), 0x01000193);
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return hash ^ (hash >>> 16);
}
