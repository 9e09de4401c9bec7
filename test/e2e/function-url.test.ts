import { PassThrough } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { DeleteObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { describe, expect, it, vi } from 'vitest';
import { examine } from '../../cli/operate/doctor/examine.ts';
import { SdkClient } from '../../cli/operate/sdk-client.ts';
import { streamingHandler } from '../../lambda/function-url.ts';
import { guardingHeads, probeOverHttps } from '../../lambda/function-url-heads.ts';
import type { HttpResponse } from '../../lib/http/message.ts';
import { NO_BYTES } from '../../lib/memory/bytes.ts';
import { splitName } from '../../lib/s3/target.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { bufferedFunctionUrl, sandboxRuntime, toEvent } from '../../sandbox/function-url.ts';
import { CLIENT_KEY } from '../rig/client.ts';
import { useSystem } from '../rig/system.ts';

const system = useSystem({ mode: 'pessimistic', nodes: 0 });
const through = (mode) => system.addFrontEnd({}, mode);

describe('where an empty streamed body never ends', () => {
  it('PUT, HEAD, 304 and 204 are answered, and leave nothing behind on the connection', async () => {
    const name = system.newName();
    const { bucket: Bucket, key: Key } = splitName(name);
    const { ETag = '' } = await system.sdk.send(new PutObjectCommand({ Bucket, Key, Body: 'text' }));
    expect(await system.client.head(name)).toMatchObject({ status: 200, headers: { etag: ETag } });
    expect((await system.client.get(name, { headers: { 'if-none-match': ETag } })).status).toBe(304);
    expect((await system.client.get(name)).text).toBe('text');
    await system.sdk.send(new DeleteObjectCommand({ Bucket, Key }));
    expect((await system.client.head(name)).status).toBe(404);
  });

  it('an empty object hangs rather than gain a byte', async () => {
    const name = system.newName();
    await system.client.put(name, '');
    await expect(system.client.get(name, { signal: AbortSignal.timeout(200) })).rejects.toThrow('aborted');
    expect(await (await through('stream')).client.get(name)).toMatchObject({ status: 200, text: '' });
  });
});

/** Invokes the streaming handler as Lambda would. */
function invoke(response: HttpResponse, request = {}, metrics = new Metrics()) {
  const stream = new PassThrough();
  const flushed: number[] = [];
  const flush = async () => void flushed.push(metrics.total('cache.cut_response'));
  const handler = streamingHandler(async () => response, sandboxRuntime, flush, metrics);
  const event = toEvent({ method: 'GET', path: '/b/k', query: '', headers: {}, ...request }, NO_BYTES);
  return { stream, flushed, done: Promise.resolve().then(() => handler(event, stream)) };
}

it.each([
  { method: 'PUT', headers: { 'x-amz-copy-source': 'b/other' } },
  { method: 'POST', query: 'uploadId=1' },
])('an empty 200 that SDKs take for a failed $method stays empty', async (request) => {
  const { stream, done } = invoke({ status: 200, headers: {} }, request);
  await done;
  expect(await stream.toArray()).toEqual([]);
});

describe('a body that fails', () => {
  const failing = (between = () => {}, chunks = 1): HttpResponse => ({
    status: 200,
    headers: {},
    async body(write) {
      for (let i = 0; i < chunks; i++) {
        await write(Buffer.from('part'));
        between();
      }
      throw new Error('The store has gone');
    },
  });

  it('after the headers is counted before the last flush', async () => {
    const { done, flushed } = invoke(failing());
    await expect(done).rejects.toThrow('The store has gone');
    expect(flushed).toEqual([1]);
  });

  it('is counted once if the gateway has counted it', async () => {
    const metrics = new Metrics();
    const { done, flushed } = invoke(
      failing(() => metrics.count('cache.cut_response')),
      {},
      metrics,
    );
    await expect(done).rejects.toThrow();
    expect(flushed).toEqual([1]);
  });

  it('is not counted if the client has gone', async () => {
    const { done, flushed, stream } = invoke(failing(() => stream.destroy(), 2));
    await expect(done).rejects.toThrow('closed');
    expect(flushed).toEqual([0]);
  });

  it('before its first byte is a 503', async () => {
    const { done, flushed, stream } = invoke(failing(undefined, 0));
    await done;
    expect([stream, flushed]).toMatchObject([{ prelude: { statusCode: 503 } }, [0]]);
  });
});

describe('HEAD from a client that would read the object as empty', () => {
  const headers = { 'user-agent': 'aws-sdk-cpp/1.11.594 ua/2.1' };

  it.each([
    ['stream', 200],
    ['buffered', 200],
    ['pessimistic', 501],
    ['pessimistic-buffered', 501],
  ])('through a %s URL gets %i', async (mode, status) => {
    const [{ client }, name, empty] = [await through(mode), system.newName(), system.newName()];
    await Promise.all([client.put(name, 'text'), client.put(empty, '')]);
    expect((await client.head(name, { headers })).status).toBe(status);
    expect((await client.head(name, { headers: { 'user-agent': 'aiobotocore/2.25.0' } })).status).toBe(status);
    expect((await client.head(name)).status).toBe(200);
    expect((await client.head(empty, { headers })).status).toBe(200);
    expect((await client.head(system.newName(), { headers })).status).toBe(404);
  });

  it('is answered while the URL cannot be asked, which is tried again later and never after a verdict', async () => {
    let now = 0;
    const probe = vi.fn().mockResolvedValueOnce({ status: 429, headers: {} });
    probe.mockResolvedValue({ status: 200, headers: {} });
    const context = { log: system.context.log, clock: { ...system.context.clock, now: () => now } };
    const handle = guardingHeads(async () => ({ status: 200, headers: { 'content-length': '4' } }), probe, context);
    const seen = [];
    for (now of [0, 1000, 1e6, 1e9])
      seen.push([(await handle({ method: 'HEAD', path: '/b/k', query: '', headers })).status, probe.mock.calls.length]);
    expect(seen.join(' ')).toBe('200,1 200,1 501,2 501,2');
  });

  it('makes the function ask no host but a Function URL', async () => {
    await expect(probeOverHttps(new URL(system.url).host, '/')).rejects.toThrow('does not name a Function URL');
  });
});

it('a tidied path fails its signature, and never reaches another object', async () => {
  await system.client.put(`${system.bucket}/a/b`, 'tidy');
  for (const key of ['a//b', 'a/x/../b'])
    expect((await system.client.put(`${system.bucket}/${key}`, 'odd')).code).toBe('SignatureDoesNotMatch');
  expect((await system.client.get(`${system.bucket}/a/b`)).text).toBe('tidy');
});

it('the stand-in decodes gzip, and answers 500 to a remapped header', async () => {
  const name = system.newName();
  await system.client.put(name, gzipSync('text'), { headers: { 'content-encoding': 'gzip' } });
  expect((await system.client.get(name)).text).toBe('text');
  const result = { statusCode: 200, headers: { 'x-amzn-remapped-date': 'now' }, body: '', isBase64Encoded: false };
  const url = bufferedFunctionUrl(async () => result);
  expect((await url({ method: 'GET', path: '/', query: '', headers: {} })).status).toBe(500);
});

it.each([
  ['pessimistic', { headers: 'fail', 'empty-replies': 'fail' }],
  ['pessimistic-buffered', { headers: 'pass', 'empty-replies': 'pass' }],
])('doctor finds each fault of a %s URL', async (mode, own) => {
  const expected = { signing: 'pass', 'odd-keys': 'fail', 'text-bodies': 'warn', 'content-length': 'fail', ...own };
  const endpoint = new URL((await through(mode)).url);
  const cache = new SdkClient({ endpoint, region: 'us-east-1', key: CLIENT_KEY, timeoutMs: 2000 });
  const subject = { cache, store: undefined, eventTimeoutMs: 0, signal: new AbortController().signal };
  const prefix = { bucket: system.bucket, key: 'scratch/' };
  const { checks, leftBehind } = await examine({ ...subject, prefix, only: Object.keys(expected) }, () => {});
  expect(Object.fromEntries(checks.map(({ name, status }) => [name, status]))).toEqual(expected);
  expect(leftBehind).toEqual([]);
});
