import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import { spawnCli, spawnNode, spawnServe } from '../rig/cli.ts';
import { RawClient } from '../rig/client.ts';
import { sample } from '../rig/long.ts';
import { refuse, startStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';

const PATIENCE = { timeout: 15_000, interval: 100 };
const ADMIN = { ADMIN_ADDR: '127.0.0.1:0' };

async function setUp() {
  const store = await startStore();
  onTestFinished(() => store.close());
  const bucket = await store.createBucket();
  const env = {
    ...store.env,
    ...CLIENT_ENV,
    ...ADMIN,
    CACHE_RULES: JSON.stringify([{ prefix: `${bucket}/private-rule`, cache: false }]),
    PUBLIC_PREFIXES: `${bucket}/private-public`,
    WRITABLE_PREFIXES: `${bucket}/private-`,
    EXISTING_BUCKETS: bucket,
    CLIENT_KEYS: JSON.stringify([{ accessKeyId: 'privatekey', secretAccessKey: 'private-secret', access: 'read' }]),
    EVENTS_TOKEN: 'private-events',
    FLEET_TOKEN: 'private-token',
    HTTPS_PROXY: 'http://user:private-password@127.0.0.1:1',
  };
  /** One miss, two hits and a bypass. */
  const read = async (url: string) => {
    for (const key of ['private-object', 'private-rule']) await store.direct.put(`${bucket}/${key}`, '12345');
    for (const key of ['object', 'object', 'object', 'rule']) await new RawClient(url).get(`${bucket}/private-${key}`);
  };
  const watch = (server) => {
    onTestFinished(() => void server.child.kill('SIGKILL'));
    const [, url] = /"url":"([^"]+)".*"The admin port is open"/.exec(server.output.stdout);
    const report = async () => {
      const text = await (await fetch(`${url}/status.json`)).text();
      const metrics = await (await fetch(`${url}/metrics`)).text();
      expect(text + metrics).not.toMatch(new RegExp(`private|${bucket}|${CLIENT_ENV.CLIENT_SECRET_ACCESS_KEY}`));
      expect(text).not.toContain(store.env.UPSTREAM_SECRET_ACCESS_KEY);
      return JSON.parse(text);
    };
    return { ...server, adminUrl: url, report };
  };
  return { env, bucket, read, watch, store };
}

const total = ({ nodes }, field: string) => nodes.reduce((sum, { figures }) => sum + figures[field], 0);

it.for(sample([2, 1]))('serve with %i workers reports its reads, and no object name or secret', async (workers) => {
  const { env, read, watch } = await setUp();
  const server = watch(await spawnServe({ ...env, WORKER_THREADS: String(workers) }));
  await read(server.url);
  await vi.waitFor(async () => {
    const report = await server.report();
    const fields = ['hits', 'misses', 'bypasses', 'bytesFromCache', 'bytesFromStore', 'objects'];
    expect(fields.map((field) => total(report, field))).toEqual([2, 1, 1, 10, 10, 1]);
    expect(report.nodes).toHaveLength(workers);
    expect(report).toMatchObject({
      role: 'alone',
      server: { requests: { hit: 2, miss: 1, bypass: 1, other: 0 }, storeErrors: 0 },
      bypasses: [{ reason: 'rule', meaning: 'CACHE_RULES excludes it', reads: 1 }],
      totals: { hits: 2, misses: 1, bypasses: 1, bytesFromCache: 10, bytesFromStore: 10 },
      problems: [],
      settings: { WORKER_THREADS: workers, PUBLIC_PREFIXES: '(set)', CACHE_RULES: '(1 set)' },
    });
  }, PATIENCE);
});

it("a front end reports the fleet's reads beside its own, a node its own, and a dead node is marked", async () => {
  const { env, bucket, read, watch } = await setUp();
  const fleet = { ...env, FLEET_ROSTER: `s3://${bucket}/roster.json`, FLEET_LEASE_SECONDS: '1' };
  const folder = mkdtempSync(join(tmpdir(), 'status-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const sizes = { CACHE_MAX_SIZE_BYTES: '8MiB', CACHE_DISK_SIZE_BYTES: '16MiB' };
  const node = watch(await spawnNode({ ...fleet, ...sizes, CACHE_DISK_DIR: folder }));
  const [busy, idle] = (await Promise.all([spawnServe(fleet), spawnServe(fleet)])).map(watch);
  await vi.waitUntil(async () => (await fetch(`${node.adminUrl}/readyz`)).ok, PATIENCE);
  await read(busy.url);
  const counted = {
    nodes: [
      {
        address: node.address,
        figures: { hits: 2, misses: 1, memory: { maxBytes: 8 << 20 }, disk: { maxBytes: 16 << 20 } },
      },
    ],
    server: { requests: { hit: 0 } },
    bypasses: [{ reason: 'rule', reads: 1 }],
  };
  await vi.waitFor(async () => expect(await idle.report()).toMatchObject({ role: 'front-end', ...counted }), PATIENCE);
  expect(await node.report()).toMatchObject({ role: 'node', ...counted });

  const [ofNode, ofFrontEnd] = [(await node.report()).settings, (await idle.report()).settings];
  expect([ofNode.CACHE_TTL_SECONDS, ofFrontEnd.CACHE_TTL_SECONDS]).toEqual([86_400, undefined]);
  expect([ofNode.MAX_REQUESTS, ofFrontEnd.MAX_REQUESTS]).toEqual([undefined, 1024]);

  await node.stop('SIGKILL');
  // This front end has never heard the node's counts.
  expect(await busy.report()).toMatchObject({
    nodes: [{ address: node.address, figures: null }],
    problems: [{ kind: 'node-silent', where: [node.address] }],
    totals: { hits: 2, misses: 1, bypasses: 1 },
  });
});

it('a node that is not ready says why, and a front end has the problems of its workers', async () => {
  const { env, bucket, watch, store } = await setUp();
  store.intercept(bucket, refuse(503, 'ServiceUnavailable'));
  const starting = spawnCli(['node'], { ...env, FLEET_LISTEN_ADDR: '127.0.0.1:0', FLEET_ROSTER: `s3://${bucket}/r` });
  await starting.printed(/Cannot join the fleet yet/);
  const node = watch(starting);
  expect((await fetch(`${node.adminUrl}/readyz`)).status).toBe(503);
  expect((await node.report()).problems).toMatchObject([{ kind: 'no-roster', severity: 'error' }]);

  const frontEnd = watch(await spawnServe({ ...env, FLEET_NODES: '127.0.0.1:1', WORKER_THREADS: '2' }));
  await new RawClient(frontEnd.url).get(`${bucket}/private-object`);
  expect((await frontEnd.report()).problems.map(({ kind }) => kind)).toEqual(['store-fails', 'node-silent']);
});

it("the container's bundle serves the page and all that it loads, under a strict policy", async () => {
  const { env, watch } = await setUp();
  const { adminUrl } = watch(await spawnServe(env, [], 'dist/image/app/cli.mjs'));
  const urls = new Set([`${adminUrl}/`]);
  for (const url of urls) {
    const response = await fetch(url);
    expect([url, response.status]).toEqual([url, 200]);
    expect(response.headers.get('content-security-policy')).toMatch(/^default-src 'none'(?!.*(unsafe|http|\*))/);
    for (const [, path] of (await response.text()).matchAll(/(?:src="|href="|from ')([\w./]+\.(?:js|css))["']/g))
      urls.add(new URL(path, url).href);
  }
  expect(urls).toContain(`${adminUrl}/status/rates.js`);
});
