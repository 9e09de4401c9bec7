import { expect, it, vi } from 'vitest';
import { serveForTest } from '../cli/processes.ts';
import { CLIENT_KEY, exchange } from '../rig/client.ts';

it('logs each request once it has ended, and no secret, token or signature', async () => {
  const { client, bucket, store, url, logs, output } = await serveForTest({ ACCESS_LOG: 'yes', LOG_LEVEL: 'debug' });
  const [name, size] = [`${bucket}/a\nb`, 100_000];
  await store.direct.put(name, Buffer.alloc(size));
  const presigned = await client.presign('GET', name, { query: { 'X-Amz-Security-Token': 'session-token' } });
  await client.get(name);
  await exchange(url, 'GET', presigned);
  await client.get(name, { headers: { 'cache-control': 'no-store', range: 'bytes=0-9' } });
  await client.as({ accessKeyId: CLIENT_KEY.secretAccessKey, secretAccessKey: CLIENT_KEY.accessKeyId }).get(name);
  await exchange(url, 'GET', presigned.replace('?', '%3F'));
  store.intercept('/cut', ({ outgoing }) =>
    outgoing.writeHead(200, { 'content-length': 9 }).write('abc', () => outgoing.destroy()),
  );
  await expect(client.get(`${bucket}/cut`, { headers: { 'cache-control': 'no-store' } })).rejects.toThrow();

  const requests = () => logs().filter(({ msg }) => msg === 'Request');
  await vi.waitUntil(() => requests().length === 6);
  const path = `/${bucket}/a%0Ab`;
  expect(requests()).toMatchObject([
    { method: 'GET', path, accessKeyId: 'client', status: 200, cache: 'MISS', bytes: size, complete: true },
    { path, accessKeyId: 'client', cache: 'HIT', bytes: size, ms: expect.any(Number) },
    { status: 206, range: 'bytes=0-9', cache: 'BYPASS', reason: 'no-store', bytes: 10 },
    { status: 403 },
    { status: 403 },
    { status: 200, complete: false },
  ]);
  const signature = new URL(presigned, url).searchParams.get('X-Amz-Signature');
  for (const secret of [signature, 'session-token', CLIENT_KEY.secretAccessKey, store.env.UPSTREAM_SECRET_ACCESS_KEY])
    expect(output.stdout).not.toContain(secret);
});
