import { expect, it, vi } from 'vitest';
import { loadSettings } from '../../lib/settings/settings.ts';
import manifest from '../../package.json' with { type: 'json' };
import { scrape, serveForTest } from '../cli/processes.ts';

it('with workers, adds up the limits and the use of all processes, and gives one version and start time', async () => {
  const before = Date.now() / 1000;
  const env = { WORKER_THREADS: '2', ADMIN_ADDR: '127.0.0.1:0', MAX_REQUESTS: '40', CACHE_MAX_SIZE_BYTES: '64MiB' };
  const { adminUrl, logs } = await serveForTest(env);
  const announced = Date.parse(logs()[0].time) / 1000;
  const series = await vi.waitFor(async () => {
    const scraped = await scrape(adminUrl);
    // An eighth of the budget is for copies of the other worker's objects.
    expect(scraped).toMatchObject({ s3_cache_cache_max_requests: 80, s3_cache_cache_max_size_bytes: 56 << 20 });
    return scraped;
  }, 10_000);
  expect(series[`s3_cache_build_info{version="${manifest.version}"}`]).toBe(1);
  expect(series.s3_cache_process_start_time_seconds).toBeGreaterThan(before - 1);
  expect(series.s3_cache_process_start_time_seconds).toBeLessThan(announced);
  expect(series.s3_cache_process_cpu_seconds_total).toBeGreaterThan(0.1);
  expect(series.s3_cache_process_cpu_seconds_total).toBeLessThan(60);
  expect(series.s3_cache_process_resident_memory_bytes).toBeGreaterThan(series.s3_cache_process_heap_bytes);
  expect(series.s3_cache_process_event_loop_delay_seconds_count).toBeGreaterThan(0);
});

it('measures a process once however many servers it runs, and sees its event loop stand still', async () => {
  // An earlier file's server may have been the first of this process.
  vi.resetModules();
  const { createContext } = await import('../../lib/wiring/context.ts');
  const settings = loadSettings({ ADMIN_ADDR: '127.0.0.1:0', UPSTREAM_ENDPOINT: 'http://127.0.0.1:1' }, 'node');
  const contexts = [createContext(settings), createContext(settings)];
  const named = (wanted: string) =>
    contexts.flatMap(({ metrics }) => metrics.snapshot()).filter(({ name }) => name === wanted);
  expect(named('process.resident_memory_bytes')).toHaveLength(1);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300);
  await vi.waitFor(() => expect(named('process.event_loop_delay')[0].value).toBeGreaterThan(190));
});
