import { randomBytes } from 'node:crypto';
import { GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { getSignedUrl } from '@aws-sdk/s3-request-presigner';
import { describe, expect, test, vi } from 'vitest';
import { toHeaderValue } from '../../lib/http/message.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { digest, exchange, uniqueName } from '../rig/client.ts';
import { needs } from '../rig/stores.ts';
import { ENTRY_POINTS, useSystem } from '../rig/system.ts';

describe.each(ENTRY_POINTS)('reads through $entry', ({ mode }) => {
  const system = useSystem({ mode });

  async function stored(body: Buffer | string, headers?: Record<string, string>) {
    const name = system.newName();
    const { headers: answer } = await system.store.direct.put(name, body, { headers });
    return { name, etag: answer.etag as string };
  }

  test.each([0, 1, 64 * KiB, 64 * KiB + 1, MiB, 3 * MiB + 5])(
    'an object of %i bytes costs one request, then none',
    async (size) => {
      const body = randomBytes(size);
      const { name } = await stored(body);
      const [cold, warm] = [await system.client.get(name), await system.client.get(name)];
      expect([cold.status, cold.cache, digest(cold.body)]).toEqual([200, 'MISS', digest(body)]);
      expect([warm.status, warm.cache, digest(warm.body)]).toEqual([200, 'HIT', digest(body)]);
      expect(warm.headers['cache-status']).toBe('s3-cache; hit');
      expect(system.store.requests(name)).toHaveLength(1);
    },
  );

  test.each([
    ['bytes=500-1000', 500, 600],
    ['bytes=0-0', 0, 1],
    ['bytes=590-', 590, 600],
    ['bytes=-10', 590, 600],
    ['bytes=-1000', 0, 600],
  ])('%s of 600 bytes, cold and warm', async (range, start, end) => {
    const body = randomBytes(600);
    const { name } = await stored(body);
    for (const cache of ['MISS', 'HIT']) {
      const answer = await system.client.get(name, { headers: { range } });
      expect(answer).toMatchObject({ status: 206, cache, body: body.subarray(start, end) });
      expect(answer.headers['content-range']).toBe(`bytes ${start}-${end - 1}/600`);
    }
    expect(system.store.requests(name)).toHaveLength(1);
  });

  test("HEAD comes from the cache, with the stored size and the object's metadata", async () => {
    const { name, etag } = await stored('twelve bytes', { 'x-amz-meta-colour': 'teal', 'content-type': 'text/x-test' });
    await system.client.head(name);
    const answer = await system.client.head(name);
    expect(answer.cache).toBe('HIT');
    expect(answer.headers).toMatchObject({
      etag,
      'content-length': '12',
      'x-amz-meta-colour': 'teal',
      'content-type': 'text/x-test',
    });
    expect((await system.client.get(name)).text).toBe('twelve bytes');
  });

  test('conditions are answered from the cache', async () => {
    const { name, etag } = await stored('conditional');
    const modified = (await system.client.get(name)).headers['last-modified'] as string;
    const outcome = async (headers: Record<string, string>) => {
      const { status, cache } = await system.client.get(name, { headers });
      return `${status} ${cache}`;
    };
    expect(await outcome({ 'if-match': etag, range: 'bytes=0-3' })).toBe('206 HIT');
    expect(await outcome({ 'if-none-match': etag })).toBe('304 HIT');
    expect(await outcome({ 'if-none-match': '"other"' })).toBe('200 HIT');
    expect(await outcome({ 'if-modified-since': modified })).toBe('304 HIT');
    expect(await outcome({ 'if-unmodified-since': modified })).toBe('200 HIT');
    expect(await outcome({ 'if-match': '"other"' })).toBe('412 BYPASS');
    for (const current of [etag, modified])
      expect(await outcome({ 'if-range': current, range: 'bytes=0-3' })).toBe('206 HIT');
    for (const other of ['"other"', `W/${etag}`, 'Fri, 01 Jan 2100 00:00:00 GMT'])
      expect(await outcome({ 'if-range': other, range: 'bytes=0-3' })).toMatch(/^20[06] BYPASS$/);
  });

  test('each version is an entry of its own', async ({ skip }) => {
    needs({ skip }, 'versioning');
    const name = `${await system.store.createBucket({ versioned: true })}/key`;
    const versionId = (await system.client.put(name, 'first')).headers['x-amz-version-id'] as string;
    await system.client.put(name, 'second');
    for (const cache of ['MISS', 'HIT']) {
      expect(await system.client.get(name, { query: { versionId } })).toMatchObject({ cache, text: 'first' });
      expect(await system.client.get(name)).toMatchObject({ cache, text: 'second' });
    }
  });

  test('response-* overrides apply to one response and stay out of the cache', async () => {
    const { name } = await stored('text', { 'content-type': 'text/plain' });
    const disposition = 'attachment; filename="résumé 日.txt"';
    const query = { 'response-content-type': 'image/png', 'response-content-disposition': disposition };
    for (const cache of ['MISS', 'HIT']) {
      const { headers } = await system.client.get(name, { query });
      expect(headers).toMatchObject({
        'x-cache': cache,
        'content-type': 'image/png',
        'content-disposition': toHeaderValue(disposition),
      });
    }
    const { headers } = await system.client.get(name);
    expect([headers['content-type'], headers['content-disposition']]).toEqual(['text/plain', undefined]);
  });

  test("the SDK's checksum mode, x-id and presigned URLs do not defeat the cache", async () => {
    const object = { Bucket: system.bucket, Key: uniqueName('sdk') };
    await system.sdk.send(new PutObjectCommand({ ...object, Body: 'from the SDK' }));
    for (let i = 0; i < 2; i++) {
      expect(await (await system.sdk.send(new GetObjectCommand(object))).Body?.transformToString()).toBe(
        'from the SDK',
      );
    }
    const url = await getSignedUrl(system.sdk, new GetObjectCommand(object));
    expect(await exchange(system.url, 'GET', url.slice(system.url.length))).toMatchObject({
      cache: 'HIT',
      text: 'from the SDK',
    });
    expect(system.store.requests(`GET /${object.Bucket}/${object.Key}`)).toHaveLength(1);
  });

  test("the store's errors pass through, and are not cached", async () => {
    const name = system.newName();
    expect(await system.client.get(name)).toMatchObject({ status: 404, code: 'NoSuchKey' });
    expect(await system.client.head(name)).toMatchObject({ status: 404, text: '' });
    expect(await system.client.get('no-such-bucket/key')).toMatchObject({ status: 404, code: 'NoSuchBucket' });
    await system.store.direct.put(name, 'here now');
    expect((await system.client.get(name)).text).toBe('here now');
  });

  test('Cache-Control: no-cache refreshes, and no-store goes around', async () => {
    const { name } = await stored('old');
    await system.client.get(name);
    await system.store.direct.put(name, 'new');
    expect(await system.client.get(name, { headers: { 'cache-control': 'no-store' } })).toMatchObject({
      cache: 'BYPASS',
      text: 'new',
    });
    expect(await system.client.get(name)).toMatchObject({ cache: 'HIT', text: 'old' });
    expect(await system.client.get(name, { headers: { 'cache-control': 'no-cache' } })).toMatchObject({
      cache: 'MISS',
      text: 'new',
    });
    expect(await system.client.get(name)).toMatchObject({ cache: 'HIT', text: 'new' });
  });

  test('nodes count each hit and miss once', async () => {
    const { name } = await stored('counted');
    await system.flush();
    await system.client.get(system.newName('missing'), { headers: { 'cache-control': 'no-store' } });
    const counts = () =>
      ['cache.hit', 'cache.miss', 'cache.served_bytes'].map((counter) => system.total(counter as 'cache.hit'));
    const before = counts();
    for (let i = 0; i < 4; i++) await system.client.get(name);
    await vi.waitFor(() => expect(counts().map((count, i) => count - (before[i] as number))).toEqual([3, 1, 21]));
    expect(system.context.metrics.total('cache.hit')).toBe(0);
  });
});
