import { type ObjectAddress, objectName } from '../../lib/s3/target.ts';
import { formatBytes, formatCount, formatDuration, formatQuantity } from '../format.ts';
import { fetchReport } from './inspect.ts';
import { Progress } from './progress.ts';
import type { Operation } from './run.ts';
import { type Listed, orRefusal, SdkClient } from './sdk-client.ts';
import { print, printable, printJson, s3Url } from './terminal.ts';
import { type Warmed, Warming } from './warming.ts';

interface WarmFlags {
  recursive?: true;
  concurrency: number;
}

interface WarmReport {
  objects: number;
  cached: number;
  cachedBytes: number;
  /** Cached, though a read of the whole would go past the cache. */
  servedInRangesOnly: number;
  notCached: { name: string; reason: string }[];
  ms: number;
}

/** The JSON names them all. */
const MAX_PROBLEMS_SHOWN = 20;

export function warm(target: ObjectAddress, { recursive, concurrency }: WarmFlags): Operation {
  return async ({ connection }, json) => {
    const cache = new SdkClient(connection);
    const began = performance.now();
    // A wrong key or endpoint shows here once, rather than for every object.
    await fetchReport(cache, { ...target, key: target.key || '/' });
    const progress = new Progress();
    let warmed: Warmed[];
    try {
      const objects = recursive ? await list(cache, target, progress) : [await measure(cache, target)];
      warmed = await new Warming(cache, concurrency, progress).run(objects);
    } finally {
      progress.clear();
    }
    const report = summarise(warmed, Math.round(performance.now() - began));
    if (json) printJson(report);
    else print(describe(report));
    return report.notCached.length === 0;
  };
}

async function list(cache: SdkClient, prefix: ObjectAddress, progress: Progress): Promise<Listed[]> {
  const objects: Listed[] = [];
  for await (const object of cache.listObjects(prefix)) progress.show('Listing', objects.push(object));
  if (objects.length === 0) throw new Error(`No key starts with ${s3Url(prefix)}`);
  return objects;
}

async function measure(cache: SdkClient, object: ObjectAddress): Promise<Listed> {
  const { status, headers } = await orRefusal(cache.head(object));
  if (status === 404) throw new Error(`${s3Url(object)} does not exist. For a prefix, add --recursive.`);
  // A Lambda URL may drop the length. The object then counts as large, and its node is asked.
  return { ...object, size: Number(headers['content-length']) || Infinity };
}

function summarise(warmed: readonly Warmed[], ms: number): WarmReport {
  const cached = warmed.filter(({ problem }) => problem === undefined);
  return {
    objects: warmed.length,
    cached: cached.length,
    cachedBytes: cached.reduce((sum, { size }) => sum + size, 0),
    servedInRangesOnly: cached.filter(({ inRangesOnly }) => inRangesOnly).length,
    notCached: warmed.flatMap((object) =>
      object.problem ? [{ name: objectName(object), reason: object.problem }] : [],
    ),
    ms,
  };
}

function describe({ objects, cached, cachedBytes, servedInRangesOnly, notCached, ms }: WarmReport): string {
  const count = `${cached < objects ? `${formatCount(cached)} of ` : ''}${formatQuantity(objects, 'object')}`;
  const lines = [`Cached ${count}, ${formatBytes(cachedBytes)}, in ${formatDuration(ms)}.`];
  if (servedInRangesOnly > 0) {
    const large = formatQuantity(servedInRangesOnly, 'object');
    lines.push(`Of ${large} above CACHE_MAX_OBJECT_SIZE_BYTES, only ranges are served from the cache.`);
  }
  for (const { name, reason } of notCached.slice(0, MAX_PROBLEMS_SHOWN))
    lines.push(`Not cached: ${s3Url(name)}: ${printable(reason)}`);
  if (notCached.length > MAX_PROBLEMS_SHOWN)
    lines.push(`And ${formatCount(notCached.length - MAX_PROBLEMS_SHOWN)} more, which --json lists.`);
  return lines.join('\n');
}
