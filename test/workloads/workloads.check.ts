import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, test, vi } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { digestOfFile, filesIn, useFleet } from '../clients/fleet.ts';
import { spawnServe } from '../rig/cli.ts';
import { CLIENT_KEY, type Key, uniqueName } from '../rig/client.ts';
import { STORE_KEY, type TestStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';
import { type Exchange, objectBytes, record, tapInFrontOf } from './traffic.ts';

vi.setConfig({ testTimeout: 300_000, hookTimeout: 300_000, maxConcurrency: 2 });

const here = (name: string) => fileURLToPath(new URL(name, import.meta.url));
const installed = (name: string) => here(`../../.cache/${name}`);
const PYTHON = installed('data-tools/bin/python');
const JAR = installed('java-sdk/h2o.jar');

/** One for each workload. The nodes cache listings and missing objects too, and the lone server has no settings. */
const buckets = Array.from({ length: 20 }, () => uniqueName('workload'));
const fleet = useFleet({
  CACHE_RULES: JSON.stringify(buckets.map((prefix) => ({ prefix, listSeconds: '1h' }))),
  CACHE_NEGATIVE_TTL_SECONDS: '1h',
});
const caches = new Map<string, TestStore>();
let data: string;
let programs: string;

beforeAll(async () => {
  [data, programs] = [fleet.folder(), fleet.folder()];
  await Promise.all([
    fleet.run(PYTHON, [here('make_data.py'), data]),
    fleet.run('javac', ['-proc:none', '-cp', JAR, '-d', programs, here('ReadObject.java')]),
    // Without modules, Go builds from Debian's sources and downloads nothing.
    fleet.run('go', ['build', '-o', programs, here('read_object.go')], {
      GO111MODULE: 'off',
      GOPATH: '/usr/share/gocode',
      GOCACHE: installed('go-sdk/build'),
      CGO_ENABLED: '0',
    }),
  ]);
  const lone = await spawnServe({ ...fleet.store.env, ...CLIENT_ENV });
  caches.set('lone serve', await tapInFrontOf(lone.url));
  caches.set('three nodes', await tapInFrontOf(fleet.urls.HTTP));
  return () => Promise.all([lone.stop('SIGKILL'), ...[...caches.values()].map((tap) => tap.close())]);
});

/** Runs a tool, and resolves to a hash of all that it read. */
type Reader = (endpoint: string, url: string, env: Record<string, string>) => Promise<string>;

const python =
  (tool: string): Reader =>
  (endpoint, url, env) =>
    fleet.run(PYTHON, [here('read_table.py'), tool, endpoint, url], env);

const java =
  (tool: string): Reader =>
  (endpoint, url, env) =>
    fleet.run('java', ['-cp', `${programs}:${JAR}`, 'ReadObject', tool, endpoint, url], env);

const go: Reader = (endpoint, url, env) => fleet.run(join(programs, 'read_object'), [endpoint, url], env);

const s5cmd: Reader = async (endpoint, url, env) => {
  const copy = join(fleet.folder(), 'copy');
  await fleet.run(installed('data-tools/bin/s5cmd'), ['--endpoint-url', endpoint, 'cp', url, copy], env);
  return digestOfFile(copy);
};

const CSV = { folder: 'csv', key: 'table.csv' };
const PARQUET = { folder: 'parquet', key: 'table.parquet' };
const DELTA = { folder: 'delta', key: 'table' };

const WORKLOADS: { name: string; read: Reader; folder: string; key: string; smallRanges?: true }[] = [
  { name: 'DuckDB, CSV', read: python('duckdb'), ...CSV },
  { name: 'DuckDB, Parquet', read: python('duckdb'), ...PARQUET },
  { name: 'pandas with s3fs, CSV', read: python('pandas'), ...CSV },
  { name: 'pandas with s3fs, Parquet', read: python('pandas'), ...PARQUET },
  { name: 'polars, CSV', read: python('polars'), ...CSV },
  // polars cuts a large column into several requests, each below 10 MiB.
  { name: 'polars, Parquet', read: python('polars'), ...PARQUET, smallRanges: true },
  { name: 'deltalake', read: python('deltalake'), ...DELTA },
  { name: 's5cmd', read: s5cmd, ...CSV },
  { name: 'Go SDK v2', read: go, ...CSV },
  { name: 'Java SDK v1', read: java('sdk'), ...CSV },
  { name: 'Hadoop S3A', read: java('s3a'), ...CSV },
];

/** Copies a folder into a new bucket, around the cache. */
async function plant(folder: string) {
  const bucket = await fleet.store.createBucket({ name: buckets.pop() });
  let size = 0;
  for (const name of filesIn(folder)) {
    const body = readFileSync(join(folder, name));
    const { status, text } = await fleet.store.direct.put(`${bucket}/${name}`, body);
    if (status !== 200) throw new Error(`The store refused ${name}: ${text}`);
    size += body.length;
  }
  return { bucket, size };
}

const rows = new Map(WORKLOADS.map(({ name }) => [name, [] as object[]]));
afterAll(() => console.table([...rows.values()].flat()));

const inMiB = (bytes: number) => Number((bytes / MiB).toFixed(1));

test.concurrent.for(WORKLOADS)('the second run of $name is cached', async (workload, { expect }) => {
  const { bucket, size } = await plant(join(data, workload.folder));
  const run = (endpoint: string, key: Key) =>
    workload.read(endpoint, `s3://${bucket}/${workload.key}`, {
      AWS_ACCESS_KEY_ID: key.accessKeyId,
      AWS_SECRET_ACCESS_KEY: key.secretAccessKey,
      AWS_REGION: 'us-east-1',
    });
  const direct = await run(fleet.store.direct.url, STORE_KEY);
  expect(direct).toMatch(/^([1-9]\d* \d+|[0-9a-f]{64})$/);

  for (const [cache, tap] of caches) {
    const measure = async () => {
      const [atTool, atStore] = [record(tap, bucket), record(fleet.store, bucket)];
      expect(await run(tap.env.UPSTREAM_ENDPOINT, CLIENT_KEY), `the result through ${cache}`).toBe(direct);
      return { atTool, atStore };
    };
    const [first, second] = [await measure(), await measure()];
    const received = objectBytes(second.atTool);
    const cached = 1 - objectBytes(second.atStore) / received;
    const largest = Math.max(...second.atTool.map((exchange) => exchange.objectBytes));
    const count = (kind: Exchange['kind']) => second.atStore.filter((exchange) => exchange.kind === kind).length;
    rows.get(workload.name)?.push({
      tool: workload.name,
      through: cache,
      'run 1: store MiB': inMiB(objectBytes(first.atStore)),
      'run 2: tool MiB': inMiB(received),
      'largest MiB': inMiB(largest),
      'cached %': Number((100 * cached).toFixed(2)),
      'store reads': count('read'),
      listings: count('listing'),
      other: count('other'),
    });

    // A reader may skip a little of a Parquet file, such as its indexes.
    expect.soft(objectBytes(first.atStore), `bytes that a cold ${cache} fetched`).toBeGreaterThan(0.99 * size);
    expect.soft(received, `bytes received through ${cache}`).toBeGreaterThan(0.99 * size);
    if (!workload.smallRanges) expect.soft(largest, `the largest response of ${cache}`).toBeGreaterThan(10 * MiB);
    const answers = second.atTool.map(({ summary }) => `${summary}\n`).join('');
    expect.soft(cached, `the cached share through ${cache}, which answered\n${answers}`).toBeGreaterThanOrEqual(0.99);
    if (cache === 'three nodes') expect.soft(second.atStore.map(({ summary }) => summary)).toEqual([]);
  }
});
