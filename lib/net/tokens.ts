import { hash, timingSafeEqual } from 'node:crypto';

/** Compares digests, so that the time taken tells nothing of a token, not even its length. */
export function tokenMatches(given: string, accepted: readonly string[]): boolean {
  const digest = hash('sha256', given, 'buffer');
  return accepted.filter((token) => timingSafeEqual(digest, hash('sha256', token, 'buffer'))).length > 0;
}

export function bearerMatches(authorization: string, accepted: readonly string[]): boolean {
  return tokenMatches(authorization.replace(/^Bearer +/i, ''), accepted);
}

/** For two lists of our own. It takes no constant time. */
export function sameTokens(a: readonly string[], b: readonly string[]): boolean {
  return a === b || (a.length === b.length && a.every((token, i) => token === b[i]));
}
