// Requests that reach another object than the one that their path spells, or no object at all.
import { createHmac, randomBytes } from 'node:crypto';
import { posix } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Invalidator } from '../../front-end/events/invalidator.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { chunkedPut } from '../rig/chunked.ts';
import { type RequestOptions, uniqueName } from '../rig/client.ts';
import { STORE_KEY } from '../rig/store.ts';
import { systemForTest, useSystem } from '../rig/system.ts';

const keyOf = (accessKeyId: string) => ({ accessKeyId, secretAccessKey: `${accessKeyId}-secret` });
const CLIENT_KEYS = JSON.stringify([
  { ...keyOf('reader'), access: 'read' },
  { ...keyOf('writer'), access: 'write' },
  { ...keyOf('named'), access: 'read', prefixes: ['admin', 'minio'] },
]);
const system = useSystem({ env: { CLIENT_KEYS } });

describe.each(['/img/a', 'img//a', './img/a', 'img/x/../a', '../img/a'])('a store that takes %s for img/a', (key) => {
  async function tidyingStore() {
    const bucket = uniqueName('tidy');
    const objects = new Map([['/img/a', 'old']]);
    system.store.intercept(`/${bucket}`, async ({ method, url, incoming, outgoing }) => {
      const body = Buffer.concat(await incoming.toArray()).toString();
      const tidy = (text: string) => posix.normalize(`/${text}`);
      const path = tidy(url.slice(bucket.length + 2));
      if (method === 'PUT') objects.set(path, body);
      if (method === 'POST') objects.delete(tidy(/<Key>(.*)<\/Key>/.exec(body)?.[1] ?? ''));
      const text = objects.get(path);
      if (method !== 'GET' || !text) return outgoing.writeHead(method === 'GET' ? 404 : 200).end();
      const headers = { etag: `"${text}"`, 'last-modified': new Date(1e12).toUTCString(), 'content-length': 3 };
      return outgoing.writeHead(200, headers).end(text);
    });
    const [odd, plain] = [`${bucket}/${key}`, `${bucket}/img/a`];
    for (const name of [odd, odd, plain]) await system.client.get(name);
    expect((await system.client.get(plain)).cache).toBe('HIT');
    const readBoth = async () => [(await system.client.get(odd)).text, (await system.client.get(plain)).text];
    return { bucket, objects, odd, plain, readBoth, requests: () => system.store.requests(bucket).length };
  }

  test.each(['odd', 'plain'] as const)('is fresh after a write by the %s name', async (spelling) => {
    const store = await tidyingStore();
    await system.client.put(store[spelling], 'new');
    expect([await store.readBoth(), store.requests()]).toEqual([['new', 'new'], 6]);
  });

  test('is fresh after a batch delete', async () => {
    const { bucket, readBoth, requests } = await tidyingStore();
    const body = `<Delete><Object><Key>${key}</Key></Object></Delete>`;
    await system.client.send('POST', bucket, { query: { delete: '' }, body });
    expect([await readBoth(), requests()]).toEqual([['', ''], 6]);
  });

  test.each([key, 'img/a'])('is fresh after an event for %s', async (reported) => {
    const { bucket, objects, readBoth, requests } = await tidyingStore();
    objects.set('/img/a', 'new');
    const event = { s3: { bucket: { name: bucket }, object: { key: encodeURIComponent(reported) } } };
    await new Invalidator(system.view, system.context).invalidate([event]);
    expect([await readBoth(), requests()]).toEqual([['new', 'new'], 5]);
  });
});

test('untidy names are cached once the store has shown itself to be Ceph', async () => {
  const { store, client, bucket } = await systemForTest({ nodes: 0 });
  const name = `${bucket}//img//a`;
  await store.direct.put(name, 'odd');
  const isCeph = 'x-rgw-object-type' in (await store.direct.get(name)).headers;
  if (!isCeph)
    store.intercept(`GET /${name}`, ({ ask, pass }) =>
      ask().then((answer) => {
        answer.rawHeaders.push('x-rgw-object-type', 'Normal');
        return pass(answer);
      }),
    );
  for (const cache of ['BYPASS', 'MISS', 'HIT']) expect(await client.get(name)).toMatchObject({ cache, text: 'odd' });
  await client.put(name, 'new');
  expect((await client.get(name)).text).toBe('new');
});

describe('a write', () => {
  /** Whether a request, which the store is spared, leaves another cached object in the cache. */
  async function spares(other: string, method: string, name: string, options: RequestOptions, client = system.client) {
    await system.client.put(other, 'old');
    await system.client.get(other);
    const heal = system.store.intercept(`${method} /${name}`, ({ incoming, outgoing }) =>
      incoming.resume().on('end', () => outgoing.end()),
    );
    expect((await client.send(method, name, { body: '', ...options }).finally(heal)).status).toBe(200);
    return (await system.client.get(other)).cache === 'HIT';
  }
  const list = { query: { delete: '' }, body: '<Delete><Object><Key>a</Key></Object></Delete>' };

  test.each<[string, RequestOptions]>([
    ['PUT', { query: { partNumber: '1', uploadId: '\n' } }],
    ['PUT', { query: { partNumber: '+1', uploadId: '1' } }],
    ['DELETE', { query: { uploadId: '\n' } }],
    ['DELETE', { headers: { 'x-minio-force-delete': 'true' } }],
    ['PUT', { headers: { 'x-amz-tomorrow': '1' } }],
    ['PUT', { query: { 'X-Amz-Tomorrow': '1' } }],
    ['PUT', { query: { partNumber: '1', uploadId: '1' }, headers: { 'x-vendor': '1' } }],
    ['POST', { ...list, headers: { 'x-vendor': '1' } }],
  ])('that a store may read otherwise drops its bucket: %s %j', async (method, options) => {
    const name = method === 'POST' ? system.bucket : system.newName();
    expect(await spares(system.newName(), method, name, options)).toBe(false);
  });

  test('with an unknown header drops the source of its copy, in any bucket', async () => {
    const source = `${await system.store.createBucket()}/source`;
    const copy = (headers = {}) => ({ headers: { 'x-amz-copy-source': source, ...headers } });
    expect(await spares(source, 'PUT', system.newName(), copy())).toBe(true);
    expect(await spares(source, 'PUT', system.newName(), copy({ 'x-tigris-rename': 'true' }))).toBe(false);
  });

  test('with the usual headers of clients, or with one that is not passed on, drops nothing else', async () => {
    const usual = `amz-sdk-invocation-id amz-sdk-request amz-sdk-retry accept-encoding accept-language referer origin
      sec-fetch-mode traceparent x-amzn-trace-id x-amz-user-agent x-amz-api-version x-amz-acl x-amz-meta-mtime
      x-amz-storage-class x-amz-sdk-checksum-algorithm x-amz-bypass-governance-retention content-md5 content-type`;
    const headers = Object.fromEntries(usual.split(/\s+/).map((name) => [name, '1']));
    const [odd, writer] = [{ 'x-vendor': '1' }, system.client.as(keyOf('writer'))];
    expect(await spares(system.newName(), 'PUT', system.newName(), { headers, query: { 'x-id': 'Put' } })).toBe(true);
    expect(await spares(system.newName(), 'PUT', system.newName(), { unsignedHeaders: odd })).toBe(true);
    expect(await spares(system.newName(), 'PUT', system.newName(), { headers: odd }, writer)).toBe(true);
  });

  test.each(['point-1a2b-s3alias', 'point--ol-s3'])('to the alias %s drops every bucket', async (alias) => {
    expect(await spares(system.newName(), 'PUT', `${alias}/a`, {})).toBe(false);
    expect(await spares(system.newName(), 'POST', alias, list)).toBe(false);
  });

  test('cannot know the aliases of its bucket, so reads by an alias are not cached', async () => {
    const headers = { etag: '"e"', 'content-length': 3 };
    system.store.intercept('GET /read-s3alias/a', ({ outgoing }) => outgoing.writeHead(200, headers).end('old'));
    for (const _ of [1, 2]) expect((await system.client.get('read-s3alias/a')).cache).toBe('BYPASS');
  });

  test("reaches the fleet's roster neither by an alias nor by a header", async () => {
    const { client, env, store } = await systemForTest({ nodes: 1, roster: true });
    const bucket = new URL(env.FLEET_ROSTER as string).host;
    if (env.FLEET_ROSTER_ENDPOINT) await store.createBucket({ name: bucket });
    const headers = { 'x-minio-force-delete': 'true' };
    expect((await client.put('point-s3alias/roster.json')).status).toBe(403);
    for (const name of [bucket, `${bucket}/ros`]) expect((await client.delete(name, { headers })).status).toBe(403);
    expect(store.requests('DELETE')).toEqual([]);
    expect((await client.put(`${bucket}/data`, '', { headers: { 'x-vendor': '1' } })).status).toBe(200);
  });

  test('passes no unknown header on under WRITABLE_PREFIXES, whose limit it could escape', async () => {
    const { client } = await system.addFrontEnd({ WRITABLE_PREFIXES: `${system.bucket}/` });
    const name = system.newName();
    await client.put(name, '', { headers: { 'x-tigris-rename': 'true' } });
    expect(system.store.requests(name).map(({ headers }) => headers['x-tigris-rename'])).toEqual([undefined]);
  });
});

describe('a form that is posted to an object', () => {
  const headers = { 'content-type': 'multipart/form-data; boundary=b' };
  const body = '--b\r\nContent-Disposition: form-data; name="key"\r\n\r\nother\r\n--b--\r\n';

  test.each(['restore', 'select&select-type=2', 'uploads', 'uploadId=1'])(
    'with ?%s may write any key, so it takes full rights and leaves nothing stale',
    async (search) => {
      const [name, other] = [system.newName(), system.newName()];
      await system.client.put(other, 'old');
      await system.client.get(other);
      system.store.intercept(`POST /${name}`, async ({ incoming, outgoing }) => {
        await incoming.toArray();
        await system.store.direct.put(other, 'new');
        outgoing.writeHead(204).end();
      });
      const form = { query: Object.fromEntries(new URLSearchParams(search)), headers, body };
      expect((await system.client.send('POST', name, form)).status).toBe(204);
      expect((await system.client.get(other)).text).toBe('new');
      expect((await system.client.as(keyOf('writer')).send('POST', name, form)).status).toBe(403);
      expect(system.store.requests(`POST /${name}`)).toHaveLength(1);
    },
  );

  test('leaves the cache in step with the store, whether that takes it for an upload, as Ceph does, or not', async () => {
    const [key, { bucket, client, store }] = [uniqueName('form'), system];
    await client.put(`${bucket}/${key}`, 'old');
    await client.get(`${bucket}/${key}`);
    const expiration = new Date(Date.now() + 600_000).toISOString();
    const policy = btoa(JSON.stringify({ expiration, conditions: [{ bucket }, { key }] }));
    const signature = createHmac('sha1', STORE_KEY.secretAccessKey).update(policy).digest('base64');
    const parts = Object.entries({ key, AWSAccessKeyId: STORE_KEY.accessKeyId, policy, signature, file: 'new' }).map(
      ([field, value]) => `--b\r\nContent-Disposition: form-data; name="${field}"\r\n\r\n${value}\r\n`,
    );
    await client.send('POST', system.newName(), {
      query: { restore: '' },
      // Ceph answers 501 to a form whose hash is signed.
      headers: { ...headers, 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD' },
      body: `${parts.join('')}--b--\r\n`,
    });
    expect((await client.get(`${bucket}/${key}`)).text).toBe((await store.direct.get(`${bucket}/${key}`)).text);
  });

  test('is not to be confused with starting an upload of that content type', async () => {
    const start = (client) => client.send('POST', system.newName(), { query: { uploads: '' }, headers });
    const { status } = await start(system.client.as(keyOf('writer')));
    expect(status).toBe((await start(system.store.direct)).status);
  });
});

test.each(['admin/bucket', 'admin', 'minio/admin/v3/info', 'any/../admin/user'])(
  "the store's own /%s takes full rights, or a prefix that names it",
  async (name) => {
    onTestFinished(system.store.intercept(`/${name}`, ({ outgoing }) => outgoing.end('secrets')));
    const before = system.store.requests('').length;
    for (const id of ['reader', 'writer']) expect((await system.client.as(keyOf(id)).get(name)).status).toBe(403);
    expect((await system.client.as(keyOf('writer')).put(name)).status).toBe(403);
    expect(system.store.requests('')).toHaveLength(before);
    expect((await system.client.get(name)).text).toBe('secrets');
    expect((await system.client.as(keyOf('named')).get(name)).status).toBe(name.includes('..') ? 403 : 200);
  },
);

test.each([
  ['<Code>MalformedXML</Code><Resource>/x-amz-content-sha256</Resource>', true],
  ['<Code>InvalidArgument</Code><Message>x-amz-content-sha256 must be UNSIGNED-PAYLOAD</Message>', false],
  ['<Code>XAmzContentSHA256Mismatch</Code>', false],
])('whether a store takes trailers is read from the fields of its error: %s', async (error, takesTrailers) => {
  const { store, client, newName } = await systemForTest({ nodes: 0 });
  store.intercept('', async ({ method, incoming, outgoing }) => {
    await incoming.toArray();
    if (method === 'POST') outgoing.writeHead(400).write(`<Error>${error}</Error>`);
    outgoing.end();
  });
  await (await chunkedPut(client, newName(), 'STREAMING-UNSIGNED-PAYLOAD-TRAILER', [randomBytes(17 * MiB)])).send();
  expect(store.requests('').map(({ headers }) => 'x-amz-trailer' in headers)).toEqual([true, takesTrailers]);
});
