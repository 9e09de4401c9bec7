import { randomBytes } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { errorResponse, S3Error } from '../../lib/s3/errors.ts';
import { digest } from '../rig/client.ts';
import { sample } from '../rig/long.ts';
import { systemForTest } from '../rig/system.ts';
import { operate, operateJson } from './in-process.ts';
import { behind, fakeDisk, operate as operateInChild } from './operate.ts';

const MiB = 1 << 20;

it('warms a prefix through a buffered Lambda URL, with an object far above every response limit', async () => {
  const system = await systemForTest({ mode: 'buffered', env: { CACHE_MAX_OBJECT_SIZE_BYTES: '2MiB' } });
  const { bucket, store, client } = system;
  const large = randomBytes(9 * MiB + 1);
  const small = ['a b+c', 'é/%2F', '007', 'empty'].map((key) => `${bucket}/in/${key}`);
  await Promise.all([
    ...small.map((name) => store.direct.put(name, name.endsWith('empty') ? '' : name)),
    store.direct.put(`${bucket}/in/large`, large),
    store.direct.put(`${bucket}/out`, 'other'),
  ]);
  const { status, json } = await operateJson(system, ['warm', `s3://${bucket}/in/`, '--recursive']);

  expect(json).toMatchObject({ objects: 5, cached: 5, servedInRangesOnly: 1, notCached: [] });
  expect(status).toBe(0);
  expect(store.requests('/out')).toEqual([]);
  const asked = store.requests('').length;
  const checksums = { 'x-amz-checksum-mode': 'ENABLED' };
  for (const name of small) await client.get(name, { headers: checksums });
  await client.head(`${bucket}/in/large`, { headers: checksums });
  const parts = [0, 2, 4, 6, 8].map((at) =>
    client.get(`${bucket}/in/large`, { headers: { range: `bytes=${at * MiB}-${(at + 2) * MiB - 1}` } }),
  );
  expect(digest(Buffer.concat((await Promise.all(parts)).map(({ body }) => body)))).toBe(digest(large));
  expect(store.requests('').length).toBe(asked);
});

it('follows a listing over its pages, keeps to its concurrency, and waits when told to slow down', async () => {
  const { bucket, store, handle } = await systemForTest({ nodes: 0 });
  const keys = Array.from({ length: 12 }, (_, i) => `key-${i}`);
  await Promise.all(keys.map((key) => store.direct.put(`${bucket}/${key}`, key)));
  // The store's pages are cut to five keys.
  store.intercept('list-type', async ({ url, outgoing }) => {
    const query = { ...Object.fromEntries(new URL(url, 'http://store').searchParams), 'max-keys': '5' };
    outgoing.end((await store.direct.get(bucket, { query })).body);
  });
  let [inFlight, most, requests] = [0, 0, 0];
  const endpoint = await behind(async (request, next) => {
    if (++requests === 8) return errorResponse(new S3Error('SlowDown', 'Please reduce your request rate.'), 'GET');
    most = Math.max(most, ++inFlight);
    await setTimeout(20);
    return next(request).finally(() => inFlight--);
  }, handle);

  const args = ['warm', `s3://${bucket}`, '-r', '--concurrency', '3'];
  // Such settings would make the SDK refuse our endpoint.
  const env = { AWS_USE_FIPS_ENDPOINT: 'true', AWS_USE_DUALSTACK_ENDPOINT: 'true', AWS_DEFAULTS_MODE: 'unknown' };
  const { status, stdout, stderr } = await operateInChild(endpoint, args, env);
  expect(stderr).toBe('');
  expect(stdout).toMatch(/^Cached 12 objects, 62 B, in /);
  expect([status, most, store.requests('list-type').length]).toEqual([0, 3, 3]);
});

it('says what the cache did not keep, and why', async () => {
  const { bucket, store, addFrontEnd } = await systemForTest({ nodes: 0 });
  const CACHE_RULES = JSON.stringify([{ prefix: `${bucket}/tmp/`, cache: false }]);
  const cache = await addFrontEnd({ CACHE_RULES, CACHE_MAX_SIZE_BYTES: '3MiB', CACHE_MAX_OBJECT_SIZE_BYTES: '1MiB' });
  await Promise.all([
    store.direct.put(`${bucket}/tmp/a`, 'excluded'),
    store.direct.put(`${bucket}/broken`, 'unreadable'),
    store.direct.put(`${bucket}/large`, Buffer.alloc(5 * MiB)),
  ]);
  store.intercept('/broken', ({ outgoing }) => outgoing.writeHead(500).end());
  const [all, missing] = await Promise.all([
    operate(cache, ['warm', `s3://${bucket}`, '-r']),
    operate(cache, ['warm', `s3://${bucket}/tmp`]),
  ]);

  expect(all.status).toBe(1);
  expect(all.stdout.split('\n')).toEqual([
    expect.stringMatching(/^Cached 0 of 3 objects/),
    expect.stringMatching(/\/broken: 500/),
    expect.stringMatching(/\/large: .*no room for it within CACHE_MAX_SIZE_BYTES/),
    expect.stringMatching(/\/tmp\/a: CACHE_RULES excludes it/),
    '',
  ]);
  expect(missing).toMatchObject({ status: 1, stderr: expect.stringMatching(/does not exist.*--recursive/) });
});

it.each(
  sample([
    { nodes: 0, env: {} },
    { nodes: 3, mode: 'buffered', env: { CACHE_MAX_OBJECT_SIZE_BYTES: '1' } },
    { nodes: 2, disk: '64MiB', env: { CACHE_MAX_SIZE_BYTES: '4MiB' }, concurrency: 1 },
  ]),
)(
  'loads a large object with one request for each stripe, with $nodes nodes and $env',
  async ({ concurrency = 8, ...given }) => {
    const system = await systemForTest({ ...given, env: { ...given.env, CACHE_BLOCK_SIZE_BYTES: '256KiB' } });
    const name = system.newName();
    await system.store.direct.put(name, randomBytes(16 * MiB + 5));
    const { json } = await operateJson(system, ['warm', `s3://${name}`, `--concurrency=${concurrency}`]);
    expect(json).toMatchObject({ cached: 1, notCached: [] });
    expect(system.store.requests(`GET /${name}`)).toHaveLength(9);
    expect(system.total('cache.read_bytes')).toBe(0);
  },
);

it.each([
  [4, true, /no room .*CACHE_DISK_SIZE_BYTES.*\(3 MiB of memory and 4 MiB of disk\)/],
  [64, false, /no room .*\(3 MiB of memory and 64 MiB of disk\)/],
  [64, true, /would fit, but a disk failed or fell behind/],
])('with a disk of %i MiB and new faults (%s), says why 5 MiB did not stay', async (diskMiB, failing, reason) => {
  const system = await systemForTest({ nodes: 1, env: { CACHE_MAX_SIZE_BYTES: '3MiB' } });
  const name = system.newName();
  await system.store.direct.put(name, Buffer.alloc(5 * MiB));
  let skipped = 7;
  fakeDisk(system.nodes[0], () => ({ maxSizeBytes: diskMiB * MiB, faults: { skipped: failing ? ++skipped : 7 } }));
  const { json } = await operateJson(system, ['warm', `s3://${name}`]);
  expect(json.notCached).toEqual([{ name, reason: expect.stringMatching(reason) }]);
});
