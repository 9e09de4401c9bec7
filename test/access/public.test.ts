import { beforeAll, describe, expect, test, vi } from 'vitest';
import { exchange, uniqueName } from '../rig/client.ts';
import { gate } from '../rig/store.ts';
import { ENTRY_POINTS, systemForTest, useSystem } from '../rig/system.ts';
import { BUCKET, expectDeniedBy, MINE, OPERATIONS } from './operations.ts';

describe.each(ENTRY_POINTS)('through $entry', ({ mode }) => {
  const bucket = uniqueName('site');
  const env = { PUBLIC_PREFIXES: `${bucket}/public/`, VIRTUAL_HOST_DOMAINS: 's3.test', CACHE_IGNORED_PARAMS: 'v' };
  const system = useSystem({ mode, nodes: 1, env });
  const [OPEN, SECRET] = [`/${bucket}/public/file`, `/${bucket}/secret`];
  const ask = (method: string, path: string, headers = {}) => exchange(system.url, method, path, headers);

  beforeAll(async () => {
    await system.store.createBucket({ name: bucket, versioned: true });
    for (const path of [OPEN, SECRET])
      await system.client.put(path.slice(1), path).then(() => system.client.get(path.slice(1)));
  });

  test('anybody may read a public object, from the same entry as signed clients', async () => {
    expect(await ask('GET', `${OPEN}?v=3&x-id=GetObject`)).toMatchObject({ text: OPEN, cache: 'HIT' });
    expect(await ask('HEAD', OPEN)).toMatchObject({ status: 200, cache: 'HIT' });
    expect(await ask('GET', OPEN, { range: 'bytes=0-0' })).toMatchObject({ status: 206, text: '/', cache: 'HIT' });
    expect(await ask('GET', '/public/file', { host: `${bucket}.s3.test` })).toMatchObject({ text: OPEN });
    expect(await ask('GET', OPEN, { 'cache-control': 'no-store' })).toMatchObject({ text: OPEN, cache: 'BYPASS' });
    expect((await ask('GET', `${OPEN}-missing`)).code).toBe('NoSuchKey');
  });

  test('parameters that mean nothing to S3 are dropped from a public link', async () => {
    const link = `${OPEN}?fbclid=abc&utm_source=mail&lock`;
    expect(await ask('GET', link)).toMatchObject({ text: OPEN, cache: 'HIT' });
    expect(await ask('GET', link, { 'cache-control': 'no-store' })).toMatchObject({ text: OPEN, cache: 'BYPASS' });
    expect(system.store.requests(OPEN).at(-1)?.url).toBe(OPEN);
  });

  const SUBRESOURCES =
    'versionId=null tagging acl attributes torrent retention uploadId=1 annotation w=1&ACL list-type=2';
  const OTHER_WAYS = [
    '../secret',
    '%2e%2e/secret',
    '%252e%252e/secret',
    '..%2Fsecret',
    '..%5Csecret',
    'a/../../secret',
    '..;/secret',
  ];

  test.each<[string, string, object?]>([
    ['GET', SECRET],
    ['HEAD', SECRET],
    ['GET', `/${bucket}/publicity`],
    ['GET', '/'],
    ['HEAD', `/${bucket}`],
    ['GET', `/${bucket}?prefix=public/`],
    ['GET', `/${bucket}/?list-type=2&prefix=public/`],
    ['GET', '/_cache/stats'],
    ['POST', `/_cache/purge?name=${OPEN.slice(1)}`],
    ['POST', `/${bucket}?delete`],
    ...['PUT', 'DELETE'].map((method) => [method, OPEN]),
    ...['uploads', 'restore', 'select&select-type=2'].map((query) => ['POST', `${OPEN}?${query}`]),
    ['PUT', `${OPEN}-copy`, { 'x-amz-copy-source': SECRET }],
    ...SUBRESOURCES.split(' ').map((query) => ['GET', `${OPEN}?${query}`]),
    ['GET', `${OPEN}?response-content-type=text/html`],
    ['GET', `${OPEN}?x-amz-request-payer=requester`],
    ['GET', OPEN, { 'x-amz-request-payer': 'requester' }],
    ['GET', OPEN, { 'x-amz-server-side-encryption-customer-algorithm': 'AES256' }],
    ['GET', `${OPEN}?AWSAccessKeyId=client&Expires=99999999999&Signature=AAAA`],
    ...OTHER_WAYS.map((path) => ['GET', `/${bucket}/public/${path}`]),
  ])('%s %s %j is refused, and the store hears nothing', async (method, path, headers) => {
    const before = system.store.requests('').length;
    expect([(await ask(method, path, headers)).status, system.store.requests('').slice(before)]).toEqual([403, []]);
  });

  test('the health check needs no signature', async () => {
    expect(await ask('GET', '/_cache/health')).toMatchObject({ status: 200, text: '{"ready":true}' });
    expect((await ask('HEAD', '/_cache/health')).status).toBe(200);
    expect((await ask('GET', '/_cache/health', { host: `${bucket}.s3.test` })).status).toBe(403);
  });
});

describe('of all operations, without a signature', () => {
  const system = useSystem({ nodes: 0, env: { PUBLIC_PREFIXES: `${BUCKET}/mine/` } });
  beforeAll(async () => {
    for (const name of [BUCKET, MINE]) await system.client.put(name);
  });
  const PUBLIC = ['reading within the prefix', 'a HEAD within it'];

  test.each(OPERATIONS)('$name is refused, unless it is a plain read of a public object', async ({ name, request }) => {
    const anybody = system.client.with('no signature');
    if (PUBLIC.includes(name)) expect((await request(anybody)).status).toBe(200);
    // A form has its signature in its body, so that one is refused as malformed.
    else await expectDeniedBy(system, anybody, request, name === 'a form dressed as a delete' ? 400 : 403);
  });
});

test("nothing is public without the setting, and the fleet's roster never is", async () => {
  const system = await systemForTest({ nodes: 1, roster: true });
  const [name, roster] = [system.newName(), system.env.FLEET_ROSTER.slice('s3://'.length)];
  await system.client.put(name, 'x');
  expect((await exchange(system.url, 'GET', `/${name}`, {})).status).toBe(403);
  const { url } = await system.addFrontEnd({ PUBLIC_PREFIXES: `${system.bucket},${roster.split('/')[0]}` });
  const statuses = [name, roster].map(async (it) => (await exchange(url, 'GET', `/${it}`, {})).status);
  expect(await Promise.all(statuses)).toEqual([200, 403]);
});

test.each([
  ['misses', { MAX_REQUESTS: '16' }, {}, 4],
  ['bypasses', { CACHE_MAX_SIZE_BYTES: '1MiB' }, { 'cache-control': 'no-store' }, 9],
])('a flood of anonymous %s gets a quarter of the room, and signed clients go on', async (_, env, headers, share) => {
  const system = await systemForTest({ nodes: 0 });
  const { url, client } = await system.addFrontEnd({ ...env, PUBLIC_PREFIXES: system.bucket });
  const answer = gate();
  system.store.intercept('/hung', ({ pass }) => answer.opened.then(() => pass()));
  const statuses: number[] = [];
  const flood = Array.from({ length: 60 }, async (_, i) =>
    statuses.push((await exchange(url, 'GET', `/${system.bucket}/hung-${i}`, headers)).status),
  );
  await vi.waitFor(() => expect(statuses).toEqual(Array(60 - share).fill(503)), 10_000);
  const name = system.newName();
  expect([(await client.put(name, 'x')).status, (await client.get(name, { headers })).text]).toEqual([200, 'x']);
  answer.open();
  await Promise.all(flood);
  expect((await exchange(url, 'GET', `/${name}`, headers)).text).toBe('x');
});

test('a whole bucket that is public cannot be listed through a name that a store may tidy', async () => {
  const { url, store } = await systemForTest({ nodes: 0, env: { PUBLIC_PREFIXES: 'site/' } });
  const answers = await Promise.all(['//', '/.', '/./', '/%2F'].map((path) => exchange(url, 'GET', `/site${path}`)));
  expect([answers.map(({ status }) => status), store.requests('')]).toEqual([[403, 403, 403, 403], []]);
});

test('preflights that the store is slow to answer leave room for signed clients', async () => {
  const { url, client, store, newName } = await systemForTest({ nodes: 0, env: { MAX_REQUESTS: '16' } });
  const [resumed, refused] = [gate(), []];
  store.intercept('OPTIONS', ({ pass }) => resumed.opened.then(() => pass()));
  const flood = Array.from({ length: 12 }, () => exchange(url, 'OPTIONS', '/site/a').then((it) => refused.push(it)));
  await vi.waitUntil(() => store.requests('OPTIONS').length + refused.length === 12, 10_000);
  expect((await client.put(newName(), 'text')).status).toBe(200);
  resumed.open();
  await Promise.all(flood);
});
