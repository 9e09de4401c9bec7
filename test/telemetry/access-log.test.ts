import { createHash } from 'node:crypto';
import { expect, it, vi } from 'vitest';
import { toRequest } from '../../lambda/function-url-request.ts';
import { toEvent } from '../../sandbox/function-url.ts';
import { serveForTest } from '../cli/processes.ts';
import { CLIENT_KEY, exchange } from '../rig/client.ts';
import { formBody, postForm, signForm } from '../rig/forms.ts';
import { report, saved } from '../sim/sim.ts';

it('logs each request once it has ended, and no secret, token or signature', async () => {
  const { client, bucket, store, url, logs, output } = await serveForTest({ ACCESS_LOG: 'yes', LOG_LEVEL: 'debug' });
  const [name, size] = [`${bucket}/a\nb`, 100_000];
  await store.direct.put(name, Buffer.alloc(size));
  const presigned = await client.presign('GET', name, { query: { 'X-Amz-Security-Token': 'session-token' } });
  await client.get(name, { unsignedHeaders: { 'x-forwarded-for': '192.0.2.1' } });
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
  for (const { clientAddress } of requests()) expect(clientAddress).toBe('127.0.0.1');
  const signature = new URL(presigned, url).searchParams.get('X-Amz-Signature');
  for (const secret of [signature, 'session-token', CLIENT_KEY.secretAccessKey, store.env.UPSTREAM_SECRET_ACCESS_KEY])
    expect(output.stdout).not.toContain(secret);
});

it('says who did what to which object and from where, in a log that sim can read', async () => {
  const { client, bucket, url, logs, output } = await serveForTest({ ACCESS_LOG: '1', TRUSTED_PROXIES: '127.0.0.0/8' });
  const odd = 'ü "},\n{"msg":"Request"}';
  const form = (fields: Record<string, string>) => formBody(fields, 'abc', 'file.txt');
  const signed = signForm(bucket, { key: odd });
  const list = `<Delete><Object><Key>${odd}</Key></Object><Object><Key>-</Key><VersionId>null</VersionId></Object></Delete>`;
  await client.put(`${bucket}/a b`, 'hello', { unsignedHeaders: { 'x-forwarded-for': '10.9.9.9, 192.0.2.1' } });
  await client.put(`${bucket}/copy`, '', { headers: { 'x-amz-copy-source': `/${bucket}/a%20b` } });
  await client.put(`${bucket}/copy`, '<Tagging><TagSet/></Tagging>', { query: { tagging: '', 'x-id': 'GetObject' } });
  await client.get(`${bucket}/copy`, { query: { versionId: 'null' } });
  await postForm(url, bucket, form(signed));
  await postForm(url, bucket, form({ ...signed, 'X-Amz-Signature': '0'.repeat(64) }));
  const digest = createHash('md5').update(list).digest('base64');
  await client.send('POST', bucket, { query: { delete: '' }, body: list, headers: { 'content-md5': digest } });

  const lines = () => logs().filter(({ operation }) => operation);
  await vi.waitUntil(() => lines().length === 9);
  const who = { accessKeyId: 'client', clientAddress: '127.0.0.1' };
  const inBatch = { ...who, msg: 'Object in a batch', bucket, status: 200, requestId: lines()[6].requestId };
  expect(lines()).toMatchObject([
    { operation: 'PutObject', clientAddress: '192.0.2.1', proxyAddress: '127.0.0.1', bytesReceived: 5 },
    { ...who, operation: 'CopyObject', path: `/${bucket}/copy`, copySource: `${bucket}/a b`, status: 200 },
    { ...who, operation: 'PutObjectTagging' },
    { ...who, operation: 'GetObject', versionId: 'null', bytesReceived: 0 },
    { ...who, operation: 'PostObject', key: odd, status: 204, bytesReceived: form(signed).length },
    { ...who, operation: 'PostObject', key: odd, status: 403 },
    { ...who, operation: 'DeleteObjects', msg: 'Request', status: 200 },
    { ...inBatch, key: odd },
    { ...inBatch, key: '-', versionId: 'null' },
  ]);
  expect(await report('--trace', saved(output.stdout))).toMatchObject({ writes: 5, skippedLines: 0 });
});

it('behind a Function URL, the client is the source address of the event', () => {
  const request = { method: 'GET', path: '/b/k', query: '', headers: {}, remoteAddress: '192.0.2.1' };
  expect(toRequest(toEvent(request, Buffer.alloc(0))).remoteAddress).toBe('192.0.2.1');
});
