import type { Tally } from './peer.ts';

export function emptyTally(): Required<Tally> {
  return { hits: 0, misses: 0, hitBytes: 0, bytesFromCache: 0, bytesFromStore: 0, bypasses: {}, bypassCauses: {} };
}

export function addTally(sum: Required<Tally>, tally: Tally): void {
  sum.hits += tally.hits ?? 0;
  sum.misses += tally.misses ?? 0;
  sum.hitBytes += tally.hitBytes ?? 0;
  sum.bytesFromCache += tally.bytesFromCache ?? 0;
  sum.bytesFromStore += tally.bytesFromStore ?? 0;
  if (!tally.bypasses) return;
  addCounts(sum.bypasses, tally.bypasses);
  if (tally.bypassCauses) addCounts(sum.bypassCauses, tally.bypassCauses);
}

export function addCounts(sums: Record<string, number>, counts: Record<string, number>): void {
  for (const name in counts) sums[name] = (sums[name] ?? 0) + (counts[name] as number);
}
