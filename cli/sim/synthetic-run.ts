import { createHistogram } from 'node:perf_hooks';
import { CacheNode } from '../../cache-node/node.ts';
import { relay } from '../../front-end/forward.ts';
import { commonParts, partsFor } from '../../front-end/read/parts.ts';
import { Read, type ReadParts } from '../../front-end/read/read.ts';
import { parseRead } from '../../front-end/read/read-request.ts';
import { viewOfOne } from '../../lib/fleet/view.ts';
import { type HttpResponse, writeBody } from '../../lib/http/message.ts';
import { objectName } from '../../lib/s3/target.ts';
import type { Upstream } from '../../lib/s3/upstream/upstream.ts';
import { SCHEMA, type Settings } from '../../lib/settings/schema.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { WorkingSet } from '../../lib/telemetry/working-set.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { type Progress, ratio, type Score } from './score.ts';
import { type Link, SimulatedS3 } from './simulated-s3.ts';
import { Workload, type WorkloadOptions } from './workload.ts';

const BUCKET = 'sim';

export interface SyntheticOptions extends WorkloadOptions, Link {
  cache: boolean;
  cacheMaxEntries: number;
  cacheMaxSize: number;
  cacheTtlSecs: number;
  cacheShards: number;
  maxCacheableSize: number;
  concurrency: number;
}

export interface SyntheticReport extends Score {
  errors: number;
  s3Requests: number;
  s3Bytes: number;
  /** These three are in simulated time, which passes only while S3 works. The rate is null if S3 takes no time. */
  simulatedSeconds: number;
  requestsPerSecond: number | null;
  latencyMs: { p50: number; p99: number; mean: number };
}

/** Sends a workload through a front end's reader and a node, on a virtual clock, so that a seed fixes every figure. */
export async function runSynthetic(options: SyntheticOptions, progress?: Progress): Promise<SyntheticReport> {
  const clock = new FakeClock();
  const workload = new Workload(options);
  const upstream = new SimulatedS3((key) => workload.sizeOf(key), options, clock);
  const context = { clock, upstream, metrics: new Metrics(), log: createLog('silent') };
  const settings = settingsFor(options);
  const node = new CacheNode(settings, context);
  const common = commonParts(viewOfOne(node, context), settings, context, node.contents);
  const reader = options.cache ? partsFor(common, { share: 1, isAws: true }) : undefined;
  const uncachedWorkingSet = new WorkingSet();

  const tally = { requests: 0, hits: 0, errors: 0, bytes: 0, hitBytes: 0, waitedMs: 0 };
  const microseconds = createHistogram({ figures: 4 });
  const reads = workload.reads();
  const client = async (): Promise<void> => {
    for (const { key, size } of reads) {
      const began = clock.now();
      const outcome = await get(key, size, reader, upstream).catch(() => 'error');
      if (!reader) uncachedWorkingSet.add(objectName({ bucket: BUCKET, key }), size);
      tally.requests++;
      tally.bytes += size;
      tally.waitedMs += clock.now() - began;
      // The histogram cannot hold a zero.
      microseconds.record(Math.round((clock.now() - began) * 1000) + 1);
      if (outcome === 'error') tally.errors++;
      if (outcome === 'hit') {
        tally.hits++;
        tally.hitBytes += size;
      }
      progress?.(tally.requests, tally.hits);
    }
  };
  await clock.run(Promise.all(Array.from({ length: options.concurrency }, client)));
  const estimate = reader ? await node.stats(0) : uncachedWorkingSet;
  await node.close();

  const { requests, hits, errors } = tally;
  const percentileMs = (percentile: number): number => (microseconds.percentile(percentile) - 1) / 1000;
  return {
    requests,
    hits,
    misses: requests - hits - errors,
    errors,
    hitRatio: ratio(hits, requests),
    byteHitRatio: ratio(tally.hitBytes, tally.bytes),
    s3Requests: upstream.requests,
    s3Bytes: upstream.bytesSent,
    simulatedSeconds: clock.now() / 1000,
    requestsPerSecond: clock.now() > 0 ? (requests / clock.now()) * 1000 : null,
    latencyMs: { p50: percentileMs(50), p99: percentileMs(99), mean: ratio(tally.waitedMs, requests) },
    uniqueKeys: workload.uniqueKeys,
    uniqueBytes: workload.uniqueBytes,
    estimatedUniqueKeys: estimate.uniqueKeys,
    estimatedUniqueBytes: estimate.uniqueBytes,
  };
}

/** Does what the gateway does with a GET once it has checked the signature. */
async function get(
  key: string,
  size: number,
  reader: ReadParts | undefined,
  upstream: Upstream,
): Promise<'hit' | 'miss' | 'error'> {
  const target = { bucket: BUCKET, key, params: [] };
  const forward = async (): Promise<HttpResponse> =>
    relay(await upstream.send({ method: 'GET', ...target, headers: {} }));
  const [call, read] = [
    { name: objectName(target), bucket: BUCKET, accessKey: 'sim', signal: undefined, forward },
    parseRead('GET', target, {}),
  ];
  const answer = await (reader && read ? new Read(call, reader).run(read) : forward());
  let received = 0;
  await writeBody(answer.body, async (chunk) => {
    received += chunk.length;
  });
  if (answer.status !== 200 || received !== size) return 'error';
  return answer.headers['x-cache'] === 'HIT' ? 'hit' : 'miss';
}

function settingsFor(options: SyntheticOptions): Settings {
  return {
    ...SCHEMA.parse({}),
    MAX_REQUESTS: Number.MAX_SAFE_INTEGER,
    CACHE_MAX_ENTRIES: options.cacheMaxEntries,
    CACHE_MAX_SIZE_BYTES: options.cacheMaxSize,
    CACHE_TTL_SECONDS: options.cacheTtlSecs,
    CACHE_SHARDS: options.cacheShards,
    CACHE_MAX_OBJECT_SIZE_BYTES: options.maxCacheableSize,
  };
}
