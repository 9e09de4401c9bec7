import { WorkingSet } from '../../lib/telemetry/working-set.ts';
import type { Accesses } from './accesses.ts';
import { Replay, type ReplayLimits } from './replay.ts';
import { type Progress, ratio, type Score } from './score.ts';

/** Beyond this many keys only the estimates are kept, so that memory stays bounded. */
const MAX_COUNTED_KEYS = 250_000;

export interface TraceReport extends Score {
  cacheBytes: number;
  /** Reads that count as reads of the whole object, because a log does not say which range they asked for. */
  rangedReads: number;
  writes: number;
  otherRecords: number;
  hasTimes: boolean;
}

/** Plays a trace into the cache engine alone, each entry weighing its size. */
export async function runTrace(accesses: Accesses, limits: ReplayLimits, progress?: Progress): Promise<TraceReport> {
  const replay = new Replay('s3-fifo', limits);
  const estimate = new WorkingSet();
  const counts = { rangedReads: 0, writes: 0, otherRecords: 0, hasTimes: false };
  let seen: Set<string> | undefined = new Set();
  let seenBytes = 0;

  await accesses((access) => {
    replay.play(access);
    counts.hasTimes ||= access.time !== undefined;
    if (access.kind !== 'read') {
      counts[access.kind === 'write' ? 'writes' : 'otherRecords']++;
      return;
    }
    if (access.bytesRead < access.size) counts.rangedReads++;
    estimate.add(access.key, access.size);
    if (seen && !seen.has(access.key)) {
      seenBytes += access.size;
      if (seen.add(access.key).size > MAX_COUNTED_KEYS) seen = undefined;
    }
    progress?.(replay.hits + replay.misses, replay.hits);
  });

  const { hits, misses, hitBytes, missBytes } = replay;
  if (hits + misses === 0) throw new Error('The trace has no reads of an object.');
  return {
    requests: hits + misses,
    hits,
    misses,
    hitRatio: ratio(hits, hits + misses),
    byteHitRatio: ratio(hitBytes, hitBytes + missBytes),
    uniqueKeys: seen?.size ?? null,
    uniqueBytes: seen ? seenBytes : null,
    estimatedUniqueKeys: estimate.uniqueKeys,
    estimatedUniqueBytes: estimate.uniqueBytes,
    cacheBytes: limits.maxBytes,
    ...counts,
  };
}
