import { randomBytes } from 'node:crypto';
import { describe, expect, test, vi } from 'vitest';
import { KiB } from '../../lib/memory/bytes.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { SANDBOX_ACCOUNT } from '../../sandbox/s3/bucket-settings.ts';
import { digest, exchange, putCors, uniqueName } from '../rig/client.ts';
import { sample } from '../rig/long.ts';
import { gate, refuse } from '../rig/store.ts';
import { needs } from '../rig/stores.ts';
import { useSystem } from '../rig/system.ts';

const ORIGIN = 'https://app.test';
const IS_SANDBOX = !process.env.TEST_S3_ENDPOINT;

describe.each(sample([3, 0]))('with %i nodes', (nodes) => {
  const warmed = uniqueName('warmed');
  const CACHE_RULES = JSON.stringify([{ prefix: warmed, warmOnWrite: true }]);
  const system = useSystem({
    nodes,
    roster: nodes > 0,
    env: { CACHE_BLOCK_SIZE_BYTES: '64KiB', CACHE_IGNORED_PARAMS: 'v, t', CACHE_RULES, FLEET_LEASE_SECONDS: '3' },
  });

  async function newObject(size: number, headers = {}) {
    const [bucket, body] = [await system.store.createBucket(), randomBytes(size)];
    await system.client.put(`${bucket}/object`, body, { headers });
    return { bucket, name: `${bucket}/object`, body };
  }

  test.for([100, 700 * KiB])(
    'each origin and method gets its own CORS headers for %i bytes, and a change shows at once',
    async (size, { skip }) => {
      needs({ skip }, 'bucket CORS');
      const { client, store } = system;
      const { bucket, name, body } = await newObject(size);
      await putCors(client, bucket, ORIGIN);
      const readers = [
        ['GET', ORIGIN],
        ['HEAD', ORIGIN],
        ['GET', 'https://other.test'],
        ['GET', undefined],
      ];
      const readAll = async () => {
        const seen = [];
        for (const [method, origin] of readers) {
          const answer = await client.send(method, name, { headers: origin ? { origin } : {} });
          if (method === 'GET') expect(digest(answer.body)).toBe(digest(body));
          seen.push(`${answer.cache} ${answer.headers['access-control-allow-origin'] === origin && origin}`);
        }
        return seen;
      };
      const fetchedBefore = system.total('cache.fetched_bytes');
      expect(await readAll()).toEqual([`MISS ${ORIGIN}`, 'MISS false', 'MISS false', 'MISS undefined']);
      if (size > 100) expect(system.total('cache.fetched_bytes') - fetchedBefore).toBeLessThan(1.5 * size);
      const asked = store.requests(name).length;
      expect(await readAll()).toEqual([`HIT ${ORIGIN}`, 'HIT false', 'HIT false', 'HIT undefined']);
      expect(store.requests(name)).toHaveLength(asked);
      await putCors(client, bucket, 'https://other.test');
      expect(await readAll()).toEqual(['MISS false', 'MISS false', 'MISS https://other.test', 'MISS undefined']);
      await client.put(name, 'new');
      expect((await client.get(name, { headers: { origin: ORIGIN } })).text).toBe('new');
    },
  );

  test.runIf(IS_SANDBOX)('each part is cached as the store answers it', async () => {
    const { client, store } = system;
    const name = system.newName();
    const uploadId = /<UploadId>(.*)<\/UploadId>/.exec(
      (await client.send('POST', name, { query: { uploads: '' } })).text,
    )[1];
    for (const [i, size] of [128 * KiB, 600 * KiB + 1, 9].entries())
      await client.put(name, randomBytes(size), { query: { uploadId, partNumber: String(i + 1) } });
    await client.send('POST', name, {
      query: { uploadId },
      body: [1, 2, 3].map((n) => `<PartNumber>${n}</PartNumber>`).join(''),
    });
    const gist = ({ status, headers, body }) => [
      status,
      headers['content-range'],
      headers['content-length'],
      headers['x-amz-mp-parts-count'],
      digest(body),
    ];
    for (const method of ['HEAD', 'GET'])
      for (const partNumber of ['1', '3', '2']) {
        const expected = gist(await store.direct.send(method, name, { query: { partNumber } }));
        for (const cache of ['MISS', 'HIT']) {
          const answer = await client.send(method, name, { query: { partNumber } });
          expect([answer.cache, ...gist(answer)]).toEqual([cache, ...expected]);
        }
      }
  });

  test('parts that a store sends as if each were the whole object are not taken for one another', async () => {
    const name = system.newName();
    system.store.intercept(name, ({ url, outgoing }) => {
      const headers = { etag: '"e-2"', 'last-modified': new Date(1e12).toUTCString(), 'x-amz-mp-parts-count': 2 };
      outgoing.writeHead(200, { ...headers, 'content-length': 100 * KiB }).end(url.at(-1).repeat(100 * KiB));
    });
    for (const partNumber of '121')
      expect((await system.client.get(name, { query: { partNumber } })).text.at(-1)).toBe(partNumber);
  });

  test.runIf(IS_SANDBOX)(
    'a wrong owner or a missing payer is refused, though the object is cached for others',
    async () => {
      const { client } = system;
      const { bucket, name, body } = await newObject(700 * KiB);
      await client.put(bucket, '<Payer>Requester</Payer>', { query: { requestPayment: '' } });
      const paying = { 'x-amz-request-payer': 'requester' };
      for (const headers of [paying, { ...paying, 'x-amz-expected-bucket-owner': SANDBOX_ACCOUNT }])
        for (const cache of ['MISS', 'HIT']) {
          const answer = await client.get(name, { headers });
          expect([answer.cache, answer.headers['x-amz-request-charged'], digest(answer.body)]).toEqual([
            cache,
            'requester',
            digest(body),
          ]);
        }
      expect((await exchange(system.url, 'GET', await client.presign('GET', name, { query: paying }), {})).cache).toBe(
        'HIT',
      );
      for (const headers of [{}, { ...paying, 'x-amz-expected-bucket-owner': '999999999999' }])
        expect((await client.get(name, { headers })).status).toBe(403);
    },
  );

  test('ignored parameters never reach the store, and unknown ones do and say why', async () => {
    const { name } = await newObject(100);
    const statuses = [];
    for (const query of [{ v: '1' }, { v: '2', t: '' }, { w: '1' }, { tagging: '', v: '1' }])
      statuses.push((await system.client.get(name, { query })).headers['cache-status']?.replace('s3-cache; ', ''));
    expect(statuses).toEqual(['fwd=miss', 'hit', 'fwd=bypass; detail=request', 'fwd=method']);
    expect(system.store.requests(`GET /${name}`).map(({ url }) => url.split('?')[1])).toEqual([
      undefined,
      'w=1',
      'tagging=',
    ]);
  });

  test.each([100, 700 * KiB])(
    'an object of %i bytes that says no-store is not kept, until it is replaced',
    async (size) => {
      const { client, store } = system;
      const { name, body } = await newObject(size, { 'cache-control': 'private, No-Store' });
      for (let i = 0; i < 3; i++) {
        const answer = await client.get(name);
        expect([answer.headers['cache-status'], digest(answer.body)]).toEqual([
          's3-cache; fwd=bypass; detail=no-store',
          digest(body),
        ]);
      }
      expect(store.requests(`GET /${name}`)).toHaveLength(4);
      await client.put(name, 'plain');
      expect([(await client.get(name)).cache, (await client.get(name)).cache]).toEqual(['MISS', 'HIT']);
    },
  );

  describe('warmOnWrite', () => {
    const loaded = () => system.total('cache.warming', 'loaded');

    test('makes the first read a hit, but only under its rule and after a write that left content', async () => {
      const { client, store } = system;
      await store.createBucket({ name: warmed });
      const [outside, deleted, refused] = [system.newName(), `${warmed}/deleted`, `${warmed}/refused`];
      await client.put(outside, 'x');
      await client.delete(deleted);
      await store.direct.put(refused, 'old');
      const heal = store.intercept(`PUT /${refused}`, refuse(412, 'PreconditionFailed'));
      expect((await client.put(refused, 'x').finally(heal)).status).toBe(412);
      for (const size of [0, 100, 3000 * KiB]) {
        const [name, body, before] = [`${warmed}/${size}`, randomBytes(size), loaded()];
        await client.put(name, body);
        await vi.waitUntil(() => loaded() > before, 5000);
        const answer = await client.get(name, { headers: { 'x-amz-checksum-mode': 'ENABLED' } });
        expect([answer.cache, digest(answer.body)]).toEqual(['HIT', digest(body)]);
      }
      expect([outside, deleted, refused].flatMap((name) => store.requests(`GET /${name}`))).toEqual([]);
    });

    test('holds up no write, and shares its fetch with a reader who comes at once', async () => {
      const { client, store } = system;
      const [stem, answer] = [`${warmed}/slow`, gate()];
      store.intercept(`GET /${stem}`, ({ pass }) => answer.opened.then(() => pass()));
      for (let i = 0; i < 20; i++) expect((await client.put(`${stem}/${i}.`, 'x')).status).toBe(200);
      const read = client.get(`${stem}/0.`);
      await vi.waitUntil(() => system.gateway.inUse.slots === 1);
      expect(store.requests(`GET /${stem}`).length).toBeLessThanOrEqual(4 * Math.max(1, nodes));
      answer.open();
      expect([(await read).text, store.requests(`GET /${stem}/0.`).length]).toEqual(['x', 1]);
    });
  });
});

test.each(['versionId', 'v,Tagging', 'x-amz-date', 'response-expires', 'v=3'])(
  'CACHE_IGNORED_PARAMS=%s is refused',
  (names) => {
    expect(() => loadSettings({ CACHE_IGNORED_PARAMS: names }, 'node')).toThrow(/CACHE_IGNORED_PARAMS must be/);
  },
);
