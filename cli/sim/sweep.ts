import { fingerprint } from '../../lib/cache/fingerprint.ts';
import type { Accesses } from './accesses.ts';
import { Replay, type ReplayLimits } from './replay.ts';
import { ratio, type Score } from './score.ts';

const DEFAULT_POINTS = 10;
/** A sweep holds twenty caches at once, so a trace with more keys than this is sampled down to it. */
const MAX_KEYS = 250_000;
/** Any seed but the engine's own, which would put the whole sample into a few of its buckets. */
const SAMPLE_SEED = 1;

export interface SweepPoint {
  cacheBytes: number;
  hitRatio: number;
  byteHitRatio: number;
  lruHitRatio: number;
  lruByteHitRatio: number;
  s3RequestsSaved: number;
}

export interface Sweep {
  /** The part of the keys that was replayed. */
  sampleRate: number;
  sweep: SweepPoint[];
}

/**
 * Replays the accesses at several cache sizes, beside LRU: by default at the powers of two up to the working set.
 * A sample keeps every access to some keys, in caches smaller by the same factor (Waldspurger et al., FAST 2015).
 */
export async function runSweep(
  accesses: Accesses,
  limits: ReplayLimits,
  whole: Score,
  sizes: number[] | undefined,
  maxKeys = MAX_KEYS,
): Promise<Sweep> {
  const sampleRate = Math.min(1, maxKeys / (whole.uniqueKeys ?? whole.estimatedUniqueKeys));
  const points = (sizes ?? powersOfTwoUpTo(whole.uniqueBytes ?? whole.estimatedUniqueBytes)).map((cacheBytes) => {
    const scaled = {
      ...limits,
      maxBytes: Math.ceil(cacheBytes * sampleRate),
      maxEntries: Math.ceil(limits.maxEntries * sampleRate),
    };
    return { cacheBytes, ours: new Replay('s3-fifo', scaled), lru: new Replay('lru', scaled) };
  });

  let bytes = 0;
  await accesses((access) => {
    if (access.kind === 'read') bytes += access.bytesRead;
    if ((fingerprint(access.key, SAMPLE_SEED) >>> 0) / 2 ** 32 >= sampleRate) return;
    for (const { ours, lru } of points) {
      ours.play(access);
      lru.play(access);
    }
  });

  // It is misses that are scaled up: hits would depend on whether the few hottest keys fell into the sample.
  const hitShare = (missed: number, total: number): number => ratio(Math.max(0, total - missed / sampleRate), total);
  const sweep = points.map(({ cacheBytes, ours, lru }) => ({
    cacheBytes,
    hitRatio: hitShare(ours.misses, whole.requests),
    byteHitRatio: hitShare(ours.missBytes, bytes),
    lruHitRatio: hitShare(lru.misses, whole.requests),
    lruByteHitRatio: hitShare(lru.missBytes, bytes),
    s3RequestsSaved: Math.round(hitShare(ours.misses, whole.requests) * whole.requests),
  }));
  return { sampleRate, sweep };
}

function powersOfTwoUpTo(bytes: number): number[] {
  const top = Math.ceil(Math.log2(Math.max(1, bytes)));
  return Array.from({ length: DEFAULT_POINTS }, (_, i) => 2 ** (top - DEFAULT_POINTS + 1 + i)).filter(
    (size) => size >= 1,
  );
}
