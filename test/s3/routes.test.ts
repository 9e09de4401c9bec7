import { setMaxListeners } from 'node:events';
import { paginateListBuckets } from '@aws-sdk/client-s3';
import { expect, onTestFinished, test, vi } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { storesOf } from '../../lib/settings/store.ts';
import { gate, STORE_KEY, startStore } from '../rig/store.ts';
import { type SystemOptions, systemForTest } from '../rig/system.ts';

/** The bucket `far` is on a second store. The main store has a bucket of that name too. */
async function twoStores(options: SystemOptions = {}, identity: object = STORE_KEY) {
  const other = await startStore();
  onTestFinished(() => other.close());
  await other.createBucket({ name: 'far' });
  const route = { buckets: ['far'], endpoint: other.env.UPSTREAM_ENDPOINT, region: 'eu-far-1', ...identity };
  const system = await systemForTest({ ...options, env: { UPSTREAM_ROUTES: JSON.stringify([route]), ...options.env } });
  await system.store.createBucket({ name: 'far' });
  return { ...system, other };
}

test.each([0, 2])('with %i nodes, a routed bucket is read, cached and written on its own store', async (nodes) => {
  const { client, store, other, bucket } = await twoStores({ nodes });
  await store.direct.put('far/object', 'on the wrong store');
  for (const body of [Buffer.from('small'), Buffer.alloc(3 * MiB, 'large')]) {
    for (const name of ['far/object', `${bucket}/object`]) {
      expect((await client.put(name, body)).status).toBe(200);
      const answers = [await client.get(name), await client.get(name)];
      expect(answers.map((it) => [it.cache, it.body.equals(body)])).toEqual([
        ['MISS', true],
        ['HIT', true],
      ]);
    }
  }
  expect([store.requests('/far'), other.requests(bucket)]).toEqual([[], []]);
  expect(other.requests('/far')[0]?.headers.authorization).toContain('/eu-far-1/s3/');
});

test.each([
  [{ accessKeyId: 'second', secretAccessKey: 'second-secret' }, 'second'],
  [{ anonymous: true }, undefined],
])('with %j, no store sees the identity of another', async (identity, seen) => {
  const { client, store, other, bucket } = await twoStores({}, identity);
  other.intercept('/far', ({ outgoing }) => outgoing.writeHead(200, { etag: '"1"', 'content-length': 2 }).end('ok'));
  expect([await client.get('far/object'), await client.get('far/object')].map((it) => it.cache)).toEqual([
    'MISS',
    'HIT',
  ]);
  await Promise.all([client.put('far/object', 'x'), client.get('far'), client.get(`${bucket}/a`), client.get('')]);
  const signers = (requests: ReturnType<typeof store.requests>) => [
    ...new Set(requests.map(({ headers }) => /Credential=(\w+)/.exec(headers.authorization ?? '')?.[1])),
  ];
  expect([signers(other.requests('')), signers(store.requests(''))]).toEqual([[seen], [STORE_KEY.accessKeyId]]);
});

test('UPSTREAM_ANONYMOUS serves a public store with no key', async () => {
  const env = { UPSTREAM_ANONYMOUS: 'true', UPSTREAM_ACCESS_KEY_ID: '', UPSTREAM_SECRET_ACCESS_KEY: '' };
  const { client, store } = await systemForTest({ nodes: 1, env });
  store.intercept('/open', ({ outgoing }) => outgoing.writeHead(200, { etag: '"1"', 'content-length': 2 }).end('ok'));
  expect([await client.get('open/a'), await client.get('open/a')]).toMatchObject([{ text: 'ok' }, { cache: 'HIT' }]);
  expect(store.requests('').map(({ headers }) => headers.authorization)).toEqual([undefined]);
});

test('a copy works within a store, and between two it gets a clear error', async () => {
  const { client, store, bucket } = await twoStores({ nodes: 0 });
  await Promise.all([
    client.put('far/a', 'far'),
    client.put(`${bucket}/a`, 'near'),
    store.direct.put('far/a', 'wrong'),
  ]);
  const copy = (from: string, to: string, query = {}) =>
    client.send('PUT', to, { query, headers: { 'x-amz-copy-source': from } });
  expect((await copy('far/a', 'far/b')).status).toBe(200);
  const refused = [
    await copy('/far/a', `${bucket}/b`),
    await copy('f%61r/a', `${bucket}/b`, { uploadId: 'u', partNumber: '1' }),
    await copy(`${bucket}/a`, 'far/c'),
  ];
  for (const answer of refused) expect(answer.text).toMatch(/InvalidRequest.*different stores/);
  expect((await client.get(`${bucket}/b`)).status).toBe(404);
});

test('ListBuckets shows each bucket once, in order and in pages, without asking the routed store', async () => {
  const route = { buckets: ['far', 'zoo', 'aaa'], endpoint: 'http://127.0.0.1:1', anonymous: true };
  const { sdk, store, bucket } = await systemForTest({ nodes: 0, env: { UPSTREAM_ROUTES: JSON.stringify([route]) } });
  await store.createBucket({ name: 'far' });
  const pages = async (pageSize?: number, input = {}) => {
    const found = [];
    for await (const { Buckets = [] } of paginateListBuckets({ client: sdk, pageSize }, input)) {
      expect(Buckets.every(({ CreationDate }) => CreationDate instanceof Date)).toBe(true);
      found.push(Buckets.map(({ Name }) => Name));
    }
    return found;
  };
  expect(await pages()).toEqual([['aaa', 'far', bucket, 'zoo']]);
  expect(await pages(3)).toEqual([['aaa', 'far', bucket], ['zoo']]);
  expect(await pages(undefined, { Prefix: 'z' })).toEqual([['zoo']]);
});

test('a store that hangs takes only its share of the requests', async () => {
  const { client, other, bucket } = await twoStores({ nodes: 1, env: { MAX_REQUESTS: '16' } });
  const recovered = gate();
  other.intercept('/far', ({ pass }) => recovered.opened.then(() => pass()));
  const statuses: number[] = [];
  const flood = Array.from({ length: 12 }, (_, i) => client.get(`far/${i}`).then((it) => statuses.push(it.status)));
  await vi.waitUntil(() => other.requests('/far').length + statuses.length === 12, 10_000);
  expect((await client.put(`${bucket}/a`, 'healthy')).status).toBe(200);
  expect(await client.get(`${bucket}/a`)).toMatchObject({ cache: 'MISS', text: 'healthy' });
  expect(statuses).toEqual(Array(8).fill(503));
  recovered.open();
  await Promise.all(flood);
});

test("a store that stalls in its bodies takes only its share of a node's memory for fetches", async () => {
  const { client, store, other, bucket, nodes } = await twoStores({ nodes: 1, env: { CACHE_MAX_SIZE_BYTES: '64MiB' } });
  const { room } = nodes[0].node.memory.blocks;
  const [count, body, gone] = [Math.ceil(room.capacity / MiB) + 4, Buffer.alloc(2 * MiB), new AbortController()];
  other.intercept('/far', ({ outgoing }) =>
    outgoing.writeHead(200, { etag: '"1"', 'content-length': body.length }).write('x'),
  );
  setMaxListeners(count, gone.signal);
  const stalled = Array.from({ length: count }, (_, i) =>
    client.get(`far/${i}`, { signal: gone.signal }).catch(() => {}),
  );
  await vi.waitUntil(() => other.requests('/far').length >= count && room.used > room.capacity / 4, 10_000);
  await store.direct.put(`${bucket}/large`, body);
  expect([await client.get(`${bucket}/large`), await client.get(`${bucket}/large`)]).toMatchObject([
    { cache: 'MISS' },
    { cache: 'HIT' },
  ]);
  expect(room.used).toBeLessThan(room.capacity / 2);
  gone.abort();
  await Promise.all(stalled);
});

test('the roster is kept on the store of its bucket', async () => {
  const { other, store } = await twoStores({ nodes: 1, roster: true, env: { FLEET_ROSTER: 's3://far/roster.json' } });
  expect([(await other.direct.get('far/roster.json')).status, store.requests('roster')]).toEqual([200, []]);
});

const load = (routes: object[], env = {}) => loadSettings({ UPSTREAM_ROUTES: JSON.stringify(routes), ...env }, 'node');

test.each(['s3', 's3-fips.dualstack.us-gov-west-1', 's3-eu-west-1', 'bucket.vpce-1a-2b.s3.us-east-1.vpce'])(
  '%s.amazonaws.com is AWS',
  (host) => expect(storesOf(load([{ buckets: ['a'], endpoint: `https://${host}.amazonaws.com` }]))[1].isAws).toBe(true),
);

test("AWS's European Sovereign Cloud has a domain of its own", () => {
  const [, store] = storesOf(load([{ buckets: ['a'], region: 'eusc-de-east-1' }]));
  expect([store.endpoint.host, store.isAws]).toEqual(['s3.eusc-de-east-1.amazonaws.eu', true]);
});

test('fields that are left empty count as left out', () => {
  const empty = { endpoint: '', accessKeyId: '', secretAccessKey: '', anonymous: false };
  const [, store] = storesOf(load([{ buckets: ['s3://a/'], region: 'eu-west-1', ...empty }]));
  expect([store.buckets, store.endpoint.href]).toEqual([['a'], 'https://s3.eu-west-1.amazonaws.com/']);
});

test.each([
  [[{ buckets: ['a'], endpoint: 'http://ceph:7480' }], {}, 'UPSTREAM_ROUTES[0] must have an access key'],
  [[{ buckets: ['a'], endpoint: 'https://s3-minio-1.us-east-1.elb.amazonaws.com' }], {}, 'is not AWS'],
  [[{ buckets: ['a'], endpoint: 'https://s3-gw-0abc.elb.eu-west-1.amazonaws.com' }], {}, 'is not AWS'],
  [[{ buckets: ['a'], accessKeyId: 'id' }], {}, 'both accessKeyId and secretAccessKey'],
  [[{ buckets: ['a'], ...STORE_KEY, anonymous: true }], {}, 'if it is anonymous'],
  [[{ buckets: ['a'] }, { buckets: ['a'] }], {}, 'twice'],
  [[{ buckets: ['a/prefix'] }], {}, 'UPSTREAM_ROUTES[0].buckets[0] must be the name of a bucket'],
  [[{ buckets: ['a'], ...STORE_KEY, endpoint: 'http://[::1]', virtualHosts: true }], {}, 'not an IP address'],
  [[], { UPSTREAM_ENDPOINT: 'http://127.0.0.1', UPSTREAM_VIRTUAL_HOSTS: 'true' }, 'not an IP address'],
  [[{ bucket: 'a' }], {}, 'only these fields'],
  [
    [{ buckets: ['a'], anonymous: true }],
    { FLEET_ROSTER: 's3://a/roster' },
    'FLEET_ROSTER must not be on an anonymous',
  ],
  [[], { UPSTREAM_ANONYMOUS: '1', UPSTREAM_KEY_SECRET: 'name' }, 'alternatives'],
])('%j with %j is refused', (routes, env, message) => expect(() => load(routes, env)).toThrow(message));
