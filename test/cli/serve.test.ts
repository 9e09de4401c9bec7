import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, vi } from 'vitest';
import { freePort } from '../../lib/net/address.ts';
import { runCli } from '../rig/cli.ts';
import { exchange } from '../rig/client.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { gate } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';
import { parseMetrics, serveForTest } from './processes.ts';

/** Words that only the code of an optional part has. */
const OPTIONAL = /OTEL_EXPORTER_OTLP|POWERTOOLS_|# HELP|function withAccessLog/g;

/** With `env`, a process leaves V8's list of its scripts in a file as it exits. A log on a pipe could be cut short. */
function recordLoads() {
  const directory = temporaryFolder();
  const optional = () => {
    const [file] = readdirSync(directory);
    const { result } = JSON.parse(readFileSync(join(directory, file as string), 'utf8'));
    const loaded = result
      .filter(({ url }) => url.startsWith('file:'))
      .map(({ url }) => readFileSync(new URL(url), 'utf8'));
    return new Set(loaded.flatMap((code: string) => code.match(OPTIONAL) ?? []));
  };
  return { env: { NODE_V8_COVERAGE: directory }, optional };
}

it("runs on easybill/s3-cache's variables alone, and flushes its metrics though the collector is down", async () => {
  const directory = temporaryFolder();
  const loads = recordLoads();
  const { client, bucket, stop, logs } = await serveForTest({
    ...loads.env,
    UPSTREAM_REGION: 'us-east-1',
    CACHE_ENABLED: 'true',
    CACHE_DRYRUN: 'false',
    CACHE_SHARDS: '16',
    CACHE_MAX_ENTRIES: '10000',
    CACHE_MAX_SIZE_BYTES: '1073741824',
    CACHE_MAX_OBJECT_SIZE_BYTES: '10485760',
    CACHE_TTL_SECONDS: '86400',
    WORKER_THREADS: '1',
    OTEL_GRPC_ENDPOINT_URL: `http://127.0.0.1:${await freePort()}`,
    PROMETHEUS_TEXTFILE_DIR: directory,
  });
  const file = () => parseMetrics(readFileSync(join(directory, 's3_cache.prom'), 'utf8'));
  expect(file().s3_cache_cache_hit_total).toBe(0);
  await client.put(`${bucket}/key`, 'text');
  for (const cache of ['MISS', 'HIT', 'HIT']) expect(await client.get(`${bucket}/key`)).toMatchObject({ cache });

  const { status } = await stop();
  expect(status).toBe(0);
  expect(file()).toMatchObject({ s3_cache_cache_hit_total: 2, s3_cache_cache_miss_total: 1 });
  expect(readdirSync(directory)).toEqual(['s3_cache.prom']);
  expect(logs().at(-1)).toMatchObject({ level: 'warn', error: expect.stringContaining('ECONNREFUSED') });
  expect(loads.optional()).toEqual(new Set(['OTEL_EXPORTER_OTLP', '# HELP']));
});

it('finishes the requests in flight on SIGTERM, no longer ready meanwhile, and loads no exporter that is off', async () => {
  const loads = recordLoads();
  const { client, bucket, store, url, adminUrl, stop } = await serveForTest({
    ...loads.env,
    ADMIN_ADDR: '127.0.0.1:0',
  });
  const probe = async (path: string) => (await exchange(adminUrl as string, 'GET', path)).status;
  expect([await probe('/healthz'), await probe('/readyz')]).toEqual([200, 200]);
  await store.direct.put(`${bucket}/slow-read`, 'read');
  const release = gate();
  store.intercept('/slow', ({ pass }) => release.opened.then(() => pass()));
  const inFlight = [client.get(`${bucket}/slow-read`), client.put(`${bucket}/slow-write`, 'written')];
  await vi.waitUntil(() => store.requests('/slow').length === 2, { timeout: 10_000 });

  const stopped = stop();
  await vi.waitUntil(async () => (await probe('/readyz')) === 503, { timeout: 10_000 });
  expect(await probe('/healthz')).toBe(200);
  await expect(fetch(url)).rejects.toThrow();
  release.open();
  expect(await Promise.all(inFlight)).toMatchObject([{ text: 'read' }, { status: 200 }]);
  expect((await stopped).status).toBe(0);
  expect(loads.optional()).toEqual(new Set());
});

it('names every bad setting in one message, repeats no value, and exits with 2', async () => {
  const bad = { CACHE_TTL_SECONDS: 'soon', CLIENT_SECRET_ACCESS_KEY: 'hunter2', OTEL_TRACE_RATIO: '5' };
  const [{ status, stdout, stderr }, noDirectory] = await Promise.all([
    runCli(['serve'], { ...bad, WORKER_THREADS: '2' }),
    runCli(['serve'], { ...CLIENT_ENV, PROMETHEUS_TEXTFILE_DIR: join(import.meta.dirname, 'missing') }),
  ]);
  expect([status, stdout]).toEqual([2, '']);
  expect(stderr.match(/^\S+|^ {2}\w+/gm)).toEqual([
    's3-cache:',
    '  CACHE_TTL_SECONDS',
    '  OTEL_TRACE_RATIO',
    '  CLIENT_ACCESS_KEY_ID',
    '  OTEL_GRPC_ENDPOINT_URL',
  ]);
  expect(stderr).not.toMatch(/soon|hunter2/);
  expect(noDirectory).toMatchObject({ status: 2, stderr: expect.stringMatching(/PROMETHEUS_TEXTFILE_DIR .*ENOENT/) });
});
