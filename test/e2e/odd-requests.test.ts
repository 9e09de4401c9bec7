// Requests that are known to have broken other S3 proxies.

import { hash, randomBytes } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { KiB } from '../../lib/memory/bytes.ts';
import { type Answer, CLIENT_KEY, digest, type RequestOptions } from '../rig/client.ts';
import { sample } from '../rig/long.ts';
import { rawConnection, requestHead } from '../rig/socket.ts';
import { gate } from '../rig/store.ts';
import { needs } from '../rig/stores.ts';
import { ENTRY_POINTS, useSystem } from '../rig/system.ts';

const OUTSIDER = { accessKeyId: 'outsider', secretAccessKey: 'outsider-secret' };
const env = {
  CACHE_NEGATIVE_TTL_SECONDS: '60',
  CACHE_BLOCK_SIZE_BYTES: '64KiB',
  CLIENT_KEYS: JSON.stringify([{ ...OUTSIDER, access: 'read', prefixes: ['elsewhere/'] }]),
};

describe.each(sample(ENTRY_POINTS))('through $entry', ({ mode }) => {
  const system = useSystem({ mode, env });

  async function stored(body: Buffer | string, headers?: Record<string, string>) {
    const name = system.newName();
    await system.client.put(name, body, { headers });
    return name;
  }

  /** Holds the store's answer to the next GET of an object back until `release` is called. */
  function delayNextFetch(name: string) {
    const [answered, released] = [gate(), gate()];
    const stop = system.store.intercept(`GET /${name}`, async ({ ask, pass }) => {
      stop();
      const response = await ask();
      answered.open();
      await released.opened;
      await pass(response);
    });
    return { answered: answered.opened, release: released.open };
  }

  async function expectAsTheStoreAnswers(name: string, options: RequestOptions) {
    const essence = ({ status, code, headers, body }: Answer) => [
      status,
      // The Lambda handler gives a body to an error that has none, as Garage's 412.
      status >= 400 ? code : digest(body),
      headers['content-range'],
    ];
    const expected = essence(await system.store.direct.get(name, options));
    for (let i = 0; i < 2; i++)
      expect(essence(await system.client.get(name, options)), JSON.stringify(options)).toEqual(expected);
  }

  test('keys that look alike are objects of their own', async ({ skip }) => {
    needs({ skip }, 'untidy object keys');
    const bucket = await system.store.createBucket();
    const keys = [
      'a:b',
      'a%3Ab',
      'a+b',
      'a b',
      'a%2Fb',
      'a/b',
      '/a/b',
      'a//b',
      'a/b/',
      'x/../a/b',
      'é',
      'e\u0301',
      'a?b#',
    ];
    await Promise.all(keys.map((key) => system.client.put(`${bucket}/${key}`, key)));
    for (const client of [system.store.direct, system.client, system.client])
      expect(await Promise.all(keys.map(async (key) => (await client.get(`${bucket}/${key}`)).text))).toEqual(keys);
  });

  test('two spellings of a key are one entry', async () => {
    const name = `${system.newName()}:1`;
    const plainly = { sentPath: `/${name}` };
    await system.client.put(name, 'old');
    await system.client.get(name);
    expect(await system.client.get(name, plainly)).toMatchObject({ cache: 'HIT', text: 'old' });
    await system.client.put(name, 'new', plainly);
    expect((await system.client.get(name)).text).toBe('new');
  });

  test('an empty PUT that expects 100-continue does not stall the next on its connection', async () => {
    const [{ socket, receive }, name] = [await rawConnection(system.url), system.newName()];
    for (const body of ['', 'second']) {
      socket.write(
        requestHead('PUT', await system.client.sign('PUT', name, { body, headers: { expect: '100-continue' } })),
      );
      if (body) await receive(/100 Continue/);
      socket.write(body);
      await receive(/HTTP\/1.1 200 /);
    }
    expect((await system.client.get(name)).text).toBe('second');
  });

  test('a completion that answers 200 and then an error is relayed intact', async () => {
    const name = system.newName();
    const parts = ['<?xml version="1.0"?>\n', '  ', '<Error><Code>InternalError</Code></Error>'];
    system.store.intercept(`POST /${name}`, ({ outgoing }) => {
      outgoing.write(parts[0]);
      outgoing.write(parts[1], () => setTimeout(() => outgoing.end(parts[2]), 20));
    });
    const answer = await system.client.send('POST', name, { query: { uploadId: 'id' }, body: '<Parts/>' });
    expect(answer).toMatchObject({ status: 200, text: parts.join('') });
  });

  test.each([
    ['PUT', { status: 200, text: 'new' }],
    ['DELETE', { status: 404 }],
  ])('a fetch that ends after a %s does not bring the old object back', async (method, expected) => {
    const name = await stored('old');
    const fetch = delayNextFetch(name);
    const early = system.client.get(name);
    await fetch.answered;
    await system.client.send(method, name, method === 'PUT' ? { body: 'new' } : {});
    expect(await system.client.get(name)).toMatchObject(expected);
    fetch.release();
    await early;
    expect(await system.client.get(name)).toMatchObject(expected);
  });

  test('readers of an object that is being rewritten get whole versions', async () => {
    const versions = Array.from({ length: 8 }, (_, i) => String(i).repeat(1 + ((i * 5) % 8) * 1000));
    const name = await stored(versions[0] as string);
    for (const version of versions) {
      const read = async () => [await system.client.get(name), await system.client.get(name)];
      const [, ...answers] = await Promise.all([system.client.put(name, version), read(), read()]);
      for (const { text, headers } of answers.flat()) {
        expect(versions).toContain(text);
        expect(headers).toMatchObject({ etag: `"${hash('md5', text)}"`, 'content-length': String(text.length) });
      }
    }
  });

  test('a remembered 404 ends with a PUT', async () => {
    const name = system.newName();
    await system.client.get(name);
    expect(await system.client.get(name)).toMatchObject({ cache: 'HIT', code: 'NoSuchKey' });
    await system.client.put(name, 'here');
    expect((await system.client.get(name)).text).toBe('here');
  });

  test.each([0, 600])('odd ranges of %i bytes are answered as the store answers them', async (size) => {
    const name = await stored(randomBytes(size));
    for (const range of ['bytes=600-', 'bytes=0-0', 'bytes=-5', 'bytes=-0', 'bytes=0-1,4-5', 'bytes=5-2', 'bytes=a'])
      await expectAsTheStoreAnswers(name, { headers: { range } });
    expect((await system.client.get(name, { headers: { range: 'bytes=700-800' } })).status).toBe(416);
    expect((await system.client.get(name)).status).toBe(200);
  });

  test('a far range of a missing object gets the whole error', async () => {
    const options = { headers: { range: 'bytes=900000000-' }, signal: AbortSignal.timeout(10_000) };
    expect(await system.client.get(system.newName(), options)).toMatchObject({ status: 404, code: 'NoSuchKey' });
  });

  test('conditions in pairs, lists, * and unquoted are answered as the store answers them', async () => {
    const name = await stored('text');
    const { etag = '', 'last-modified': modified = '' } = (await system.client.get(name)).headers;
    const pairs = [
      ['if-none-match', 'if-modified-since'],
      ['if-match', 'if-unmodified-since'],
    ] as const;
    const cases = pairs.flatMap(([match, since]) =>
      [etag, etag.slice(1, -1), '"other"', '*', `"other", ${etag}`].flatMap((tag) =>
        [{}, { [since]: modified }, { [since]: 'Sat, 01 Jan 2000 00:00:00 GMT' }].map((date) => ({
          [match]: tag,
          ...date,
        })),
      ),
    );
    await Promise.all(cases.map((headers) => expectAsTheStoreAnswers(name, { headers })));
  });

  test.each([0, 5e9])('100 bytes at %i of a cold 10 GB object cost one block', async (offset) => {
    const name = system.newName();
    const fetched: number[] = [];
    system.store.intercept(`/${name}`, ({ method, headers, outgoing }) => {
      if (method === 'HEAD') return outgoing.writeHead(200, { etag: '"huge"', 'content-length': 1e10 }).end();
      const [first = 0, last = 0] = headers.range?.match(/\d+/g)?.map(Number) ?? [];
      fetched.push(last - first + 1);
      const extent = { 'content-range': `bytes ${first}-${last}/10000000000`, 'content-length': last - first + 1 };
      return outgoing.writeHead(206, { etag: '"huge"', ...extent }).end(Buffer.alloc(last - first + 1));
    });
    const answer = await system.client.get(name, { headers: { range: `bytes=${offset}-${offset + 99}` } });
    expect([answer.status, answer.body.length, fetched]).toEqual([206, 100, [64 * KiB]]);
  });

  test('a checksum of parts passes unchanged, and never with a range', async () => {
    const name = await stored('text');
    system.store.intercept(`/${name}`, async ({ ask, pass }) => {
      const response = await ask();
      response.rawHeaders.push('x-amz-checksum-sha1', 'c2hhMQ==-2');
      await pass(response);
    });
    const checksum = async (headers: Record<string, string>) =>
      (await system.client.get(name, { headers })).headers['x-amz-checksum-sha1'];
    const enabled = { 'x-amz-checksum-mode': 'ENABLED' };
    for (let i = 0; i < 2; i++) {
      const seen = [await checksum({ ...enabled, range: 'bytes=0-1' }), await checksum(enabled), await checksum({})];
      expect(seen).toEqual([undefined, 'c2hhMQ==-2', undefined]);
    }
  });

  test('an object stored gzip-encoded keeps its bytes, header and length', async () => {
    const body = gzipSync('text '.repeat(100));
    const name = await stored(body, { 'content-encoding': 'gzip' });
    for (const accepted of ['gzip', 'identity']) {
      expect(await system.client.get(name, { headers: { 'accept-encoding': accepted } })).toMatchObject({
        body,
        headers: { 'content-encoding': 'gzip', 'content-length': String(body.length) },
      });
    }
  });

  test.each<Record<string, string>>([
    { 'x-amz-te': 'append-md5' },
    { 'x-amz-checksum-mode': 'enabled', 'x-amz-api-version': '2006-03-01' },
  ])('%j, which the Java or C++ SDK adds to every read, does not defeat the cache', async (headers) => {
    const name = await stored('text');
    for (const cache of ['MISS', 'HIT'])
      expect(await system.client.get(name, { headers })).toMatchObject({ cache, text: 'text' });
  });

  test("a read with one of MinIO's own headers goes to the store, with that header", async () => {
    const [name, headers] = [await stored('text'), { 'x-minio-extract': 'true' }];
    await system.client.get(name);
    expect((await system.client.get(name, { headers })).cache).toBe('BYPASS');
    expect(system.store.requests(`GET /${name}`).at(-1)?.headers).toMatchObject(headers);
  });

  test("an object under the customer's key is never cached, and cannot be read without it", async ({ skip }) => {
    needs({ skip }, 'customer keys without TLS');
    const key = randomBytes(32);
    const headers = {
      'x-amz-server-side-encryption-customer-algorithm': 'AES256',
      'x-amz-server-side-encryption-customer-key': key.toString('base64'),
      'x-amz-server-side-encryption-customer-key-md5': hash('md5', key, 'base64'),
    };
    const name = await stored('secret', headers);
    for (let i = 0; i < 2; i++) {
      expect(await system.client.get(name, { headers })).toMatchObject({ cache: 'BYPASS', text: 'secret' });
      expect((await system.client.get(name)).status).toBe(400);
    }
  });

  test('?partNumber goes to the store, though the whole is cached', async () => {
    const name = await stored('whole');
    await system.client.get(name);
    system.store.intercept(`${name}?partNumber=2`, ({ outgoing }) => outgoing.writeHead(206).end('part'));
    expect((await system.client.get(name, { query: { partNumber: '2' } })).text).toBe('part');
    expect(await system.client.get(name)).toMatchObject({ cache: 'HIT', text: 'whole' });
  });

  test.each([
    ['x-amz-restore', 'ongoing-request="true"'],
    ['x-amz-replication-status', 'PENDING'],
  ])('a client that polls while %s is %s sees it end', async (header, value) => {
    const name = await stored('text');
    const stop = system.store.intercept(`/${name}`, async ({ ask, pass }) => {
      const response = await ask();
      response.rawHeaders.push(header, value);
      await pass(response);
    });
    expect((await system.client.head(name)).headers[header]).toBe(value);
    stop();
    expect((await system.client.head(name)).headers[header]).toBeUndefined();
  });

  test('callers who would share a fetch are each authorised', async () => {
    const name = await stored('secret');
    const fetch = delayNextFetch(name);
    const allowed = system.client.get(name);
    await fetch.answered;
    expect((await system.client.as(OUTSIDER).get(name)).code).toBe('AccessDenied');
    expect((await system.client.as({ ...CLIENT_KEY, secretAccessKey: 'x' }).get(name)).status).toBe(403);
    fetch.release();
    expect((await allowed).text).toBe('secret');
  });
});
