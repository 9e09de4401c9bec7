import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { CloudWatchExporter } from '../../lib/telemetry/cloudwatch.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { extractMetrics, sum } from './emf.ts';

let lines: string[];
let metrics: Metrics;
let exporter: CloudWatchExporter;

const values = (name: string, dimension = '') =>
  extractMetrics(lines.join('')).get(`S3Cache ${name} ${dimension && `${dimension} `}service=test`) ?? [];

beforeEach(() => {
  vi.useFakeTimers({ now: new Date('2026-01-01T00:00:10Z') });
  lines = [];
  vi.spyOn(process.stdout, 'write').mockImplementation((line) => lines.push(String(line)) > 0);
  metrics = new Metrics();
  exporter = new CloudWatchExporter('test');
});
afterEach(() => {
  vi.restoreAllMocks();
  vi.useRealTimers();
});

test('a count goes out once, under its label and in the total', () => {
  for (const reason of ['held', 'held', 'rule']) {
    metrics.count('cache.bypass', 1, reason);
    metrics.count('cache.hit', 10);
    exporter.flush(metrics.snapshot());
    exporter.flush(metrics.snapshot());
  }
  expect([values('cache.hit'), values('cache.bypass'), values('cache.bypass', 'reason=held')].map(sum)).toEqual([
    30, 3, 2,
  ]);
  expect(lines).toHaveLength(6);
});

test('a server writes each gauge once in each minute, even the one in which it stops', async () => {
  metrics.gauge('cache.size_bytes', () => 7);
  const running = exporter.start(async () => metrics.snapshot());
  await vi.advanceTimersByTimeAsync(3.5 * 60_000);
  metrics.count('cache.hit');
  await running.close();
  const minutes = lines
    .filter((line) => line.includes('size_bytes'))
    .map((line) => new Date(JSON.parse(line)._aws.Timestamp).getUTCMinutes());
  expect(minutes).toEqual([1, 2, 3]);
  expect(values('cache.hit')).toEqual([1]);
});

test('a Lambda writes a failure at once, and hits and refusals once a minute', () => {
  for (let i = 0; i < 100; i++) {
    metrics.observe('cache.latency', 2, 'hit');
    metrics.count('cache.refused', 1, 'AccessDenied');
    exporter.flushIfDue(metrics);
  }
  expect(lines).toEqual([]);
  metrics.count('cache.mismatch');
  exporter.flushIfDue(metrics);
  expect([values('cache.mismatch'), values('cache.latency')]).toEqual([[1], []]);
  vi.advanceTimersByTime(60_000);
  exporter.flushIfDue(metrics);
  expect([values('cache.mismatch'), values('cache.refused'), values('cache.latency').length]).toEqual([[1], [100], 99]);
});

test('any number of timings fits one line, which keeps their median and their worst', () => {
  for (let i = 0; i < 10_000; i++) metrics.observe('cache.event_lag', i < 6000 ? 800 : 2000);
  metrics.observe('cache.event_lag', 61_000);
  exporter.flush(metrics.snapshot());
  const lags = values('cache.event_lag');
  expect([lines.length, lags[49], lags[80], lags.at(-1)]).toEqual([1, 1000, 2500, 300_000]);
});
