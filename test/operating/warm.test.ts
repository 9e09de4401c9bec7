import { randomBytes } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { errorResponse, S3Error } from '../../lib/s3/errors.ts';
import { digest } from '../rig/client.ts';
import { systemForTest } from '../rig/system.ts';
import { behind, operate, operateJson } from './operate.ts';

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

  const { status, stdout } = await operate(endpoint, ['warm', `s3://${bucket}`, '-r', '--concurrency', '3']);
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
