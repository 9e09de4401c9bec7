// Prometheus's text format, and the file that node_exporter's textfile collector reads.
import { rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { every } from '../async/clock.ts';
import { BUCKET_BOUNDS, METRICS, type MetricName } from './definitions.ts';
import type { Instruments } from './instruments.ts';
import type { Sample } from './metrics.ts';
import { type Family, families, labelsOf, type Snapshots } from './snapshots.ts';

export const PROMETHEUS_CONTENT_TYPE = 'text/plain; version=0.0.4; charset=utf-8';

const TEXTFILE = 's3_cache.prom';
const TEXTFILE_INTERVAL_MS = 10_000;

/** Dashboards made for easybill/s3-cache know these two by other names than OTLP does. */
const RENAMED: Partial<Record<MetricName, string>> = {
  'cache.estimated_unique_keys': 'cache_unique_keys_estimate',
  'cache.estimated_unique_bytes': 'cache_unique_bytes_estimate',
};

export function prometheusName(name: MetricName): string {
  const { kind, unit } = METRICS[name];
  const suffix = `${unit === 'milliseconds' ? '_seconds' : ''}${kind === 'counter' ? '_total' : ''}`;
  return `s3_cache_${RENAMED[name] ?? name.replaceAll('.', '_')}${suffix}`;
}

export function renderPrometheus(snapshot: readonly Sample[]): string {
  return `${families(snapshot).flatMap(renderFamily).join('\n')}\n`;
}

function renderFamily({ name: metric, definition: { kind, unit, help }, samples }: Family): string[] {
  const name = prometheusName(metric);
  // promtool keeps the suffix `_count` for histograms, and allows it elsewhere only without a type.
  const type = name.endsWith('_count') ? 'untyped' : kind;
  const lines = [`# HELP ${name} ${help}`, `# TYPE ${name} ${type}`];
  for (const sample of samples) {
    const { buckets } = sample;
    const value = unit === 'milliseconds' ? sample.value / 1000 : sample.value;
    const own = Object.entries(labelsOf(sample)).map(([label, text]) => `${label}=${quoted(text)}`);
    const line = (suffix: string, amount: number, ...more: string[]): void => {
      const labels = [...own, ...more];
      lines.push(`${name}${suffix}${labels.length > 0 ? `{${labels.join(',')}}` : ''} ${amount}`);
    };
    if (!buckets) {
      line('', value);
      continue;
    }
    let count = 0;
    for (const [i, inBucket] of buckets.entries()) {
      const bound = BUCKET_BOUNDS[i];
      count += inBucket;
      line('_bucket', count, `le="${bound === undefined ? '+Inf' : bound / 1000}"`);
    }
    line('_sum', value);
    line('_count', count);
  }
  return lines;
}

/** The format knows only these three escapes. */
function quoted(text: string): string {
  return `"${text.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n')}"`;
}

/** Writes the file now, every ten seconds, and once more when closed. A reader never sees half of it. */
export async function startTextfile(
  directory: string,
  snapshots: Snapshots,
  { clock, log }: Pick<Instruments, 'clock' | 'log'>,
): Promise<{ close(): Promise<void> }> {
  const path = join(directory, TEXTFILE);
  const write = async (): Promise<void> => {
    await writeFile(`${path}.tmp`, renderPrometheus(await snapshots()), { flush: true });
    await rename(`${path}.tmp`, path);
  };
  let latest = write();
  await latest;
  const writeNext = (): Promise<void> => {
    latest = latest.then(write).catch((error: unknown) => log.warn({ error }, 'Could not write the metrics file'));
    return latest;
  };
  const stop = every(clock, TEXTFILE_INTERVAL_MS, writeNext);
  return {
    close(): Promise<void> {
      stop();
      return writeNext();
    },
  };
}
