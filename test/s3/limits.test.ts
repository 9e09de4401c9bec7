import { setTimeout } from 'node:timers/promises';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import type { HttpResponse } from '../../lib/http/message.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { listen } from '../../lib/s3/server.ts';
import { chunkedPut } from '../rig/chunked.ts';
import { exchange, type RawClient } from '../rig/client.ts';
import { rawConnection, requestHead } from '../rig/socket.ts';
import { gate } from '../rig/store.ts';
import { useSystem } from '../rig/system.ts';

const system = useSystem({ nodes: 0 });
const UNSIGNED = { 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD' };

afterEach(async () => {
  expect((await system.client.head(system.bucket)).status).toBe(200);
  expect(system.total('cache.internal_error')).toBe(0);
});

const expectNothingAt = async (name: string) => expect((await system.store.direct.head(name)).status).toBe(404);

/** Sends the head of a request that announces `length` bytes. */
async function announce(client: RawClient, method: string, name: string, length: number, query = {}, extra = {}) {
  const connection = await rawConnection(client.url);
  const headers = { ...UNSIGNED, 'content-length': String(length), ...extra };
  connection.socket.write(requestHead(method, await client.sign(method, name, { headers, query })));
  return connection;
}

describe('sizes', () => {
  test('headers may have 32 KiB', async () => {
    const padded = (size: number) => system.client.get('', { unsignedHeaders: { 'x-padding': 'x'.repeat(size) } });
    expect((await padded(30 * KiB)).status).toBe(200);
    expect(await padded(33 * KiB)).toMatchObject({ status: 400, code: 'RequestHeaderSectionTooLarge' });
  });

  test('thousands of small headers do not hide a body', async () => {
    const name = system.newName();
    const unsignedHeaders = Object.fromEntries(Array.from({ length: 3000 }, (_, i) => [`h${i}`, '1']));
    const { path, headers } = await system.client.sign('PUT', name, { headers: UNSIGNED, unsignedHeaders });
    await exchange(system.url, 'PUT', path, headers, 'text');
    expect((await system.client.get(name)).text).toBe('text');
  });

  test('a key may have 1,024 bytes', async () => {
    const name = `${system.bucket}/${'é'.repeat(512)}`;
    expect([(await system.client.put(name)).status, (await system.client.put(`${name}x`)).code]).toEqual([
      200,
      'KeyTooLongError',
    ]);
  });

  test('a batch delete may have 1,000 of the longest keys, and a larger one is refused unread', async () => {
    const objects = Array.from(
      { length: 1000 },
      (_, i) => `<Object><Key>${String(i).padEnd(1024, 'x')}</Key></Object>`,
    );
    const body = `<Delete>${objects.join('')}</Delete>`;
    expect((await system.client.send('POST', system.bucket, { query: { delete: '' }, body })).status).toBe(200);
    const { receive } = await announce(system.client, 'POST', system.bucket, 8 * MiB, { delete: '' });
    await receive(/400 .*MaxMessageLengthExceeded/s);
  });

  test.each([
    ['an endless chunk header', '1'.repeat(5 * KiB), 'InvalidRequest'],
    ['an endless trailer', `4\r\ntext\r\n0\r\n${'x-amz-a:b\r\n'.repeat(KiB)}\r\n`, 'InvalidRequest'],
    ['a chunk longer than the object', `ffffffffff\r\n${'x'.repeat(MiB)}`, 'IncompleteBody'],
    ['a negative chunk', '-4\r\ntext\r\n0\r\n\r\n', 'InvalidRequest'],
    ['a missing trailer', '4\r\ntext\r\n0\r\n\r\n', 'MalformedTrailerError'],
  ])('%s is refused', async (_, body, code) => {
    const name = system.newName();
    const put = await chunkedPut(system.client, name, 'STREAMING-UNSIGNED-PAYLOAD-TRAILER', [Buffer.from('text')]);
    expect((await put.send(Buffer.from(body))).code).toBe(code);
    await expectNothingAt(name);
  });
});

describe('what is not a request', () => {
  test.each([
    ['\0\x01\x02 binary', 'InvalidRequest'],
    ['PUT /b/k HTTP/1.1\r\nHost: h\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n', 'InvalidRequest'],
    ['PUT /b/k HTTP/1.1\r\nHost: h\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n', 'InvalidRequest'],
    ['GET /b/k?%ff HTTP/1.1\r\nHost: h\r\n\r\n', 'InvalidURI'],
    ['OPTIONS /b/%c0%ae HTTP/1.1\r\nHost: h\r\n\r\n', 'InvalidURI'],
  ])('%j gets %s', async (text, code) => {
    const { socket, receive } = await rawConnection(system.url);
    socket.write(text);
    expect(await receive(/<\/Error>/)).toMatch(new RegExp(`^HTTP/1.1 400 .*<Code>${code}<`, 's'));
  });

  test('a PUT that declares no length does not empty the object, and a copy needs none', async () => {
    const [{ socket, receive }, name] = [await rawConnection(system.url), system.newName()];
    await system.client.put(name, 'text');
    socket.write(requestHead('PUT', await system.client.sign('PUT', name, { headers: UNSIGNED })));
    expect(await receive(/<\/Error>/)).toMatch(/^HTTP\/1.1 411 /);
    const copying = { headers: { 'x-amz-copy-source': name } };
    socket.write(requestHead('PUT', await system.client.sign('PUT', `${name}-copy`, copying)));
    await receive(/CopyObjectResult/);
    expect((await system.client.get(`${name}-copy`)).text).toBe('text');
  });

  test('an upload whose client goes away stores nothing', async () => {
    const name = system.newName();
    const { socket } = await announce(system.client, 'PUT', name, MiB);
    socket.write(Buffer.alloc(MiB - 1));
    await vi.waitUntil(() => system.store.requests(name).length > 0, 10_000);
    socket.destroy();
    await vi.waitUntil(async () => (await system.client.get(name)).cache === 'MISS', 10_000);
    await expectNothingAt(name);
  });

  test('an upload that is refused is not asked for its body', async () => {
    const stranger = system.client.as({ accessKeyId: 'stranger', secretAccessKey: 'x' });
    const { receive } = await announce(stranger, 'PUT', system.newName(), 5e9, {}, { expect: '100-continue' });
    expect(await receive(/<\/Error>/)).toMatch(/^HTTP\/1.1 403 /);
  });
});

describe('slow clients', () => {
  const impatient = () => system.addFrontEnd({ CLIENT_TIMEOUT_SECONDS: '0.2' });

  test.each(['', 'GET / HTTP/1.1\r\nHost: h\r\n'])('one that sends %j and no more is dropped', async (text) => {
    const { socket, closed } = await rawConnection((await impatient()).url);
    socket.write(text);
    expect(await closed).toContain('<Code>RequestTimeout<');
  });

  test.each([
    ['stalls', 0],
    ['trickles', 1],
  ])('an upload that %s gets RequestTimeout and stores nothing', async (_, bytes) => {
    const name = system.newName();
    const { socket, receive } = await announce((await impatient()).client, 'PUT', name, MiB);
    const trickle = setInterval(() => socket.write(Buffer.alloc(bytes)), 20);
    await receive(/400 .*<Code>RequestTimeout</s).finally(() => clearInterval(trickle));
    await expectNothingAt(name);
  });

  test('an upload that keeps going may take longer than the timeout', async () => {
    const { client } = await system.addFrontEnd({ CLIENT_TIMEOUT_SECONDS: '1' });
    const { socket, receive } = await announce(client, 'PUT', system.newName(), 60 * 4 * KiB);
    for (let i = 0; i < 60; i++) await setTimeout(20, socket.write(Buffer.alloc(4 * KiB)));
    expect(await receive(/\r\n\r\n/)).toMatch(/^HTTP\/1.1 200 /);
  });

  const large = Buffer.alloc(32 * MiB);
  test.each<[string, HttpResponse['body']]>([
    ['whole', large],
    ['streamed', (write) => write(large)],
  ])('one that does not take a %s answer is dropped', async (_, body) => {
    const asked = gate();
    const answer = async () => {
      asked.open();
      return { status: 200, headers: {}, body };
    };
    const server = await listen(answer, { address: { host: '127.0.0.1', port: 0 }, clientTimeoutMs: 200 });
    const { socket } = await rawConnection(server.url);
    socket.pause().write('GET / HTTP/1.1\r\nHost: h\r\n\r\n');
    await asked.opened;
    // The server's timers run in this process and in order, so its timeout has passed after this.
    await setTimeout(300);
    socket.resume();
    await vi.waitUntil(() => socket.destroyed, 5000).finally(() => server.close());
    expect(socket.bytesRead).toBeLessThan(large.length);
  });
});

describe('many clients', () => {
  test('slow uploads that hold all their memory do not keep a batch delete out', async () => {
    const { client } = await system.addFrontEnd();
    const headers = {
      expect: '100-continue',
      'x-amz-content-sha256': 'STREAMING-UNSIGNED-PAYLOAD-TRAILER',
      'x-amz-decoded-content-length': String(16 * MiB),
      'x-amz-trailer': 'x-amz-checksum-crc32',
    };
    for (let i = 0; i < 4; i++)
      await (await announce(client, 'PUT', system.newName(), 17 * MiB, {}, headers)).receive(/100 Continue/);
    const body = '<Delete><Object><Key>key</Key></Object></Delete>';
    expect((await client.send('POST', system.bucket, { query: { delete: '' }, body })).status).toBe(200);
  });

  test('range misses take room only once the store answers, and no more than there is', async () => {
    const env = { CACHE_BLOCK_SIZE_BYTES: '16MiB', CACHE_MAX_SIZE_BYTES: '256MiB' };
    const { client, gateway } = await system.addFrontEnd(env);
    const [name, begin, fail] = [system.newName(), [] as (() => void)[], new AbortController()];
    system.store.intercept(name, ({ method, headers, outgoing }) => {
      const range = { 'content-range': `${headers.range?.replace('=', ' ')}/10000000000`, 'content-length': 16 * MiB };
      if (method === 'HEAD') outgoing.writeHead(200, { etag: '"huge"', 'content-length': 1e10 }).end();
      else begin.push(() => outgoing.writeHead(206, { etag: '"huge"', ...range }).flushHeaders());
    });
    await client.head(name);
    const ranges = Array.from({ length: 9 }, (_, i) => `bytes=${i * 128 * MiB}-${(i * 128 + 16) * MiB - 1}`);
    const reads = ranges.map((range) => client.get(name, { headers: { range }, signal: fail.signal }).catch(() => {}));
    await vi.waitUntil(() => begin.length === ranges.length, 10_000);
    expect(gateway.inUse.bytes).toBe(0);
    for (const answer of begin) answer();
    await vi.waitUntil(() => gateway.inUse.bytes >= 64 * MiB, 10_000);
    await client.head(`${name}-other`);
    expect(gateway.inUse.bytes).toBe(64 * MiB);
    fail.abort();
    await Promise.all(reads);
  });

  test('a request past MAX_REQUESTS gets 503 SlowDown at once', async () => {
    const [{ client }, name, released] = [await system.addFrontEnd({ MAX_REQUESTS: '2' }), system.newName(), gate()];
    onTestFinished(system.store.intercept(name, ({ pass }) => released.opened.then(() => pass())));
    const waiting = [client.get(`${name}-1`), client.get(`${name}-2`)];
    await vi.waitUntil(() => system.store.requests(name).length === 2, 10_000);
    expect(await client.get('')).toMatchObject({ status: 503, code: 'SlowDown' });
    expect((await exchange(client.url, 'GET', '/_cache/health')).status).toBe(200);
    released.open();
    await Promise.all(waiting);
    expect((await client.get('')).status).toBe(200);
  });

  test('connections past four times that are counted and refused until others close, but not a health check', async () => {
    const { url, client, context } = await system.addFrontEnd({ MAX_REQUESTS: '1' });
    const idle = await Promise.all([1, 2, 3, 4].map(() => rawConnection(url)));
    const silent = await rawConnection(url);
    idle.push(...(await Promise.all(Array.from({ length: 200 }, () => rawConnection(url)))));
    expect(await silent.closed).toBe('');
    expect(await client.get('')).toMatchObject({ code: 'SlowDown', headers: { connection: 'close' } });
    expect((await exchange(url, 'GET', '/_cache/health')).status).toBe(200);
    expect(context.metrics.total('cache.surplus_connection')).toBe(203);
    expect(system.logs.filter(({ msg }) => /too many connections/.test(String(msg)))).toMatchObject([{ limit: 4 }]);
    for (const { socket } of idle) socket.destroy();
    await vi.waitFor(async () => expect((await client.get('')).status).toBe(200), 10_000);
  });
});
