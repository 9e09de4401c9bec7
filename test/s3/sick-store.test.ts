// What a store that is unwell gets from the cache, and what the cache's clients get meanwhile.
import { setMaxListeners } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { freePort } from '../../lib/net/address.ts';
import { sample } from '../rig/long.ts';
import { download, madeUp } from '../rig/made-up.ts';
import { gate, type Interceptor, refuse, resetting } from '../rig/store.ts';
import { type System, systemForTest, useSystem } from '../rig/system.ts';

const times = <T>(count: number, make: (i: number) => T) => Array.from({ length: count }, (_, i) => make(i));

/** Never answers, and knows how many requests are still waiting. */
function hanging({ store }: System, part: string) {
  const open = new Set<unknown>();
  store.intercept(part, ({ outgoing }) => open.add(outgoing.on('close', () => open.delete(outgoing))));
  return open;
}

describe.each(sample([1, 0]))('with %i nodes', (nodes) => {
  const system = useSystem({ nodes, env: { CACHE_BLOCK_SIZE_BYTES: '256KiB', MAX_REQUESTS: '64' } });

  test('a store that resets on one object gets two requests for it, however large the pool', async () => {
    await system.warmPools(150);
    const name = system.newName();
    system.store.intercept(name, resetting);
    expect([(await system.client.get(name)).status, system.store.requests(name).length]).toEqual([503, 2]);
  });

  describe.each([
    ['429', refuse(429, 'SlowDown'), 429],
    ['500', refuse(500, 'InternalError'), 500],
    ['503', refuse(503, 'SlowDown'), 503],
    ['301', refuse(301, 'PermanentRedirect'), 301],
    ['nothing', () => {}, 503],
  ] as const)('a store that says %s gets one request', (_, fault, status) => {
    test('for a head, for a block and for a revalidation', async () => {
      const impatient = await systemForTest({ nodes, env: { UPSTREAM_TIMEOUT_SECONDS: '0.5' } });
      const { client, store } = impatient;
      const [cold, blocks, stale] = times(3, () => madeUp(impatient, 20 * MiB).name) as [string, string, string];
      for (const name of [blocks, stale]) await client.head(name);
      await impatient.warmPools();
      const reads = [[cold], [blocks], [stale, { headers: { 'cache-control': 'no-cache' } }]] as const;
      const outcomes = reads.map(async ([name, options]) => {
        const before = store.requests(name).length;
        store.intercept(name, fault);
        const answer = await client.get(name, options);
        return [answer.status, answer.code !== undefined, store.requests(name).length - before];
      });
      expect(await Promise.all(outcomes)).toEqual(Array(3).fill([status, true, 1]));
      // An outage says nothing against what is cached.
      if (status !== 301) expect((await client.head(stale)).cache).toBe('HIT');
    });
  });

  test.each([
    ['blocks', {}],
    ["a variant's metadata", { origin: 'https://app.test' }],
  ])("Ceph's 500 for a range that meets an overwrite fails no plain GET that needs %s", async (_, headers) => {
    const { client, store } = system;
    const { name, answer } = madeUp(system, MiB);
    await client.get(name, { headers: { range: 'bytes=0-0' } });
    store.intercept(name, (request) => (request.headers.range ? refuse(500, 'UnknownError') : answer)(request));
    expect(await download(client, name, { headers })).toBe('BYPASS');
  });

  test('while misses hang in every slot that they may have, hits go on and further misses cost the store nothing', async () => {
    const [small, large] = [madeUp(system, 4 * KiB), madeUp(system, MiB)];
    for (const { name } of [small, large]) await download(system.client, name);
    const [stem, leaving] = [system.newName('hung'), new AbortController()];
    const open = hanging(system, stem);
    setMaxListeners(48, leaving.signal);
    const waiting = times(48, (i) => system.client.get(`${stem}-${i}`, { signal: leaving.signal }).catch(() => 'left'));
    await vi.waitUntil(() => open.size === 48, 10_000);

    const turnedAway = await Promise.all(times(100, (i) => system.client.get(`${stem}-late-${i}`)));
    expect(new Set(turnedAway.map(({ code }) => code))).toEqual(new Set(['SlowDown']));
    expect([await download(system.client, small.name), await download(system.client, large.name)]).toEqual([
      'HIT',
      'HIT',
    ]);

    leaving.abort();
    await Promise.all(waiting);
    await vi.waitUntil(() => open.size === 0, 10_000);
    await system.idle();
    expect([system.store.requests(stem).length, system.total('cache.internal_error')]).toEqual([48, 0]);
  });

  test.each([
    ['a head', {}, false],
    ['a block', {}, true],
    ['a bypass', { 'cache-control': 'no-store' }, false],
  ])(
    'when the clients of %s have closed, the request to the store ends and no other follows',
    async (_, headers, isKnown) => {
      const { name } = madeUp(system, 4 * MiB);
      if (isKnown) await system.client.head(name);
      const [open, leaving] = [hanging(system, name), new AbortController()];
      const errorsBefore = system.total('cache.upstream_error');
      const reads = times(5, () => system.client.get(name, { headers, signal: leaving.signal }).catch(() => 'left'));
      const expected = 'cache-control' in headers ? 5 : 1;
      await vi.waitUntil(() => system.gateway.inUse.slots === 5 && open.size === expected, 10_000);
      leaving.abort();
      await Promise.all(reads);
      await vi.waitUntil(() => open.size === 0, 10_000);
      await system.idle();
      expect(system.store.requests(`GET /${name}`)).toHaveLength(expected);
      expect(system.total('cache.upstream_error')).toBe(errorsBefore);
    },
  );

  test.each([4 * KiB, MiB])('a fetch of %i bytes goes on for those who stay', async (size) => {
    const [object, store, leaving] = [madeUp(system, size), gate(), new AbortController()];
    if (size === MiB) await system.client.head(object.name);
    const before = object.requests().length;
    system.store.intercept(object.name, (request) => store.opened.then(() => object.answer(request)));
    const first = system.client.get(object.name, { signal: leaving.signal }).catch(() => 'left');
    await vi.waitUntil(() => object.requests().length > before, 10_000);
    const second = download(system.client, object.name);
    await vi.waitUntil(() => system.gateway.inUse.slots === 2, 10_000);
    await setTimeout(50);
    leaving.abort();
    await setTimeout(400);
    store.open();
    expect([await first, await second, object.requests().length - before]).toEqual(['left', 'MISS', 1]);
  });

  describe('a pooled connection that has died', () => {
    /** From now on, the connections that exist are reset when they are next used, before anything is carried out. */
    async function killPools() {
      const name = system.newName();
      await system.warmPools(3);
      for (const socket of system.store.connections)
        socket.removeAllListeners('data').on('data', () => socket.resetAndDestroy());
      return name;
    }

    test('fails a PUT, which is not sent again, and whose object stays held in case it arrived', async () => {
      const name = await killPools();
      expect((await system.client.put(name, 'new', { headers: { 'if-none-match': '*' } })).status).toBe(503);
      expect((await system.client.get(name)).headers['cache-status']).toContain('held');
      expect(system.store.requests(`PUT /${name}`)).toHaveLength(0);
    });

    test('costs a large PUT nothing if its client waits for 100 Continue', async () => {
      const name = await killPools();
      const options = { unsignedHeaders: { expect: '100-continue' } };
      expect((await system.client.put(name, Buffer.alloc(MiB), options)).status).toBe(200);
      expect(system.store.requests(`PUT /${name}`)).toHaveLength(1);
    });

    test('lets a DELETE through, whose object stays held in case the first attempt arrived', async () => {
      const name = await killPools();
      expect((await system.client.delete(name)).status).toBe(204);
      expect((await system.client.get(name)).headers['cache-status']).toContain('held');
      expect(system.store.requests(`DELETE /${name}`)).toHaveLength(1);
    });

    test('fails a DELETE with a condition, which a second attempt could answer wrongly', async () => {
      const name = await killPools();
      expect((await system.client.delete(name, { headers: { 'if-match': '"x"' } })).status).toBe(503);
      expect(system.store.requests(name)).toHaveLength(0);
    });
  });
});

test('a connection is not used again after a 412, when MinIO closes it without saying so', async () => {
  const system = await systemForTest({ nodes: 0 });
  const name = system.newName();
  const refused = new Set();
  system.store.intercept(name, (request) => {
    if (refused.has(request.incoming.socket)) return resetting(request);
    refused.add(request.incoming.socket);
    return refuse(412, 'PreconditionFailed')(request);
  });
  const takeLock = async () => (await system.client.put(name, '', { headers: { 'if-none-match': '*' } })).status;
  expect([await takeLock(), await takeLock(), await takeLock()]).toEqual([412, 412, 412]);
});

describe('hedges', () => {
  async function hedging(env = {}) {
    const system = await systemForTest({ nodes: 1, env: { UPSTREAM_HEDGE_RATIO: '', ...env } });
    const stem = system.newName();
    const found: Interceptor = ({ outgoing }) => outgoing.writeHead(200, { etag: '"e"', 'content-length': 1 }).end('x');
    system.store.intercept(`${stem}-quick`, found);
    for (let i = 0; i < 100; i++) await system.client.get(`${stem}-quick-${i}`);
    return { ...system, stem, found };
  }

  test('a read that hangs is answered by its second request, and the first is ended', async () => {
    const { client, store, stem, found, total } = await hedging();
    const firstEnded = gate();
    store.intercept(`${stem}-slow`, (request) =>
      store.requests(`${stem}-slow`).length > 1 ? found(request) : request.outgoing.on('close', firstEnded.open),
    );
    const wonBefore = total('cache.hedge_won');
    expect(await client.get(`${stem}-slow`)).toMatchObject({ cache: 'MISS', text: 'x' });
    await firstEnded.opened;
    expect([store.requests(`${stem}-slow`).length, total('cache.hedge_won') - wonBefore]).toEqual([2, 1]);
  });

  test.each([
    ['', 8],
    ['0', 0],
  ])('with UPSTREAM_HEDGE_RATIO=%s, 160 reads of which 60 hang cost at most %i more requests', async (ratio, most) => {
    const { client, store, stem, found, total } = await hedging({ UPSTREAM_HEDGE_RATIO: ratio });
    const [recovered, hedgesBefore] = [gate(), total('cache.upstream_retry', 'hedge')];
    store.intercept(`${stem}-slow`, (request) => recovered.opened.then(() => found(request)));
    const reads = times(60, (i) => client.get(`${stem}-slow-${i}`));
    await vi.waitUntil(() => store.requests(`${stem}-slow`).length >= 60 + most / 2, 10_000);
    await setTimeout(300);
    // Compared while all hang, because a hedge that loses may be ended before it has reached the store.
    const counted = () => total('cache.upstream_retry', 'hedge') - hedgesBefore;
    await vi.waitFor(() => expect(counted()).toBe(store.requests(`${stem}-slow`).length - 60), 10_000);
    recovered.open();
    await Promise.all(reads);
    expect(store.requests(stem).length - 160).toBeLessThanOrEqual(most);
    expect(total('cache.upstream_retry', 'hedge')).toBeLessThanOrEqual(most);
  });

  test('a hedge that fails does not fail its read, and a write is never hedged', async () => {
    const { client, store, stem, found } = await hedging({ FLEET_NODES: '' });
    const hedgeFailed = gate();
    store.intercept(`GET /${stem}-slow`, (request) => {
      if (store.requests(`${stem}-slow`).length === 1)
        return hedgeFailed.opened.then(() => setTimeout(50)).then(() => found(request));
      refuse(503, 'SlowDown')(request);
      return hedgeFailed.open();
    });
    expect((await client.get(`${stem}-slow`)).status).toBe(200);
    store.intercept(`PUT /${stem}`, ({ pass }) => setTimeout(400).then(() => pass()));
    expect([(await client.put(stem)).status, store.requests(`PUT /${stem}`).length]).toEqual([200, 1]);
  });

  test('a hedge that brings the old object after a write is not kept', async () => {
    const { client, store, newName } = await hedging();
    const [name, bothAsked, written] = [newName(), gate(), gate()];
    await store.direct.put(name, 'old');
    let answered = 0;
    const heal = store.intercept(`GET /${name}`, async ({ ask, pass }) => {
      const isHedge = store.requests(name).length === 2;
      const old = await ask();
      if (++answered === 2) bothAsked.open();
      if (isHedge) await written.opened.then(() => pass(old));
    });
    const early = client.get(name);
    await bothAsked.opened.then(heal);
    await client.put(name, 'new');
    written.open();
    expect([(await early).text, (await client.get(name)).text]).toEqual(['old', 'new']);
  });
});

test("a store that refuses the nodes' identity alone is logged with its code, and counted", async () => {
  const system = await systemForTest({ nodes: 0 });
  const node = await system.addNode({ UPSTREAM_SECRET_ACCESS_KEY: 'wrong' });
  const { client } = await system.addFrontEnd({ FLEET_NODES: node.address });
  const name = system.newName();
  await client.put(name, 'text');
  for (let i = 0; i < 3; i++) expect(await client.get(name)).toMatchObject({ cache: 'BYPASS', text: 'text' });
  const warnings = system.logs.filter(({ level }) => level === 'warn');
  expect(warnings).toEqual([
    expect.objectContaining({ advice: expect.stringContaining('UPSTREAM_SECRET_ACCESS_KEY') }),
    expect.objectContaining({ code: 'SignatureDoesNotMatch', object: name }),
  ]);
  expect([system.total('cache.upstream_denied'), system.store.requests(`GET /${name}`).length]).toEqual([3, 6]);
});

test('a node that cannot connect to the store sends its readers there', async () => {
  const system = await systemForTest({ nodes: 0 });
  const node = await system.addNode({ UPSTREAM_ENDPOINT: `http://127.0.0.1:${await freePort()}` });
  const { client } = await system.addFrontEnd({ FLEET_NODES: node.address });
  const name = system.newName();
  await client.put(name, 'text');
  expect(await client.get(name)).toMatchObject({ cache: 'BYPASS', text: 'text' });
  expect(system.store.requests(`GET /${name}`)).toHaveLength(1);
});

test('making a bucket that exists drops only the keys that are remembered as missing', async () => {
  const { client, store, bucket, newName } = await systemForTest({ env: { CACHE_NEGATIVE_TTL_SECONDS: '60' } });
  const [present, missing] = [newName(), newName()];
  await client.put(present, 'text');
  const outcomes = async () => [(await client.get(present)).cache, (await client.head(missing)).cache];
  await outcomes();
  expect(await outcomes()).toEqual(['HIT', 'HIT']);
  await client.put(bucket);
  expect([await outcomes(), store.requests(`GET /${present}`).length]).toEqual([['HIT', 'MISS'], 1]);
});

test("a GET that shares a HEAD's failure gets an error document", async () => {
  const { client, store, newName, gateway } = await systemForTest({ nodes: 0 });
  const [name, failure] = [newName(), gate()];
  store.intercept(name, ({ outgoing }) =>
    failure.opened.then(() => outgoing.writeHead(503, { 'content-length': 99 }).end()),
  );
  const head = client.head(name);
  await vi.waitUntil(() => store.requests(name).length === 1, 5000);
  const get = client.get(name);
  await vi.waitUntil(() => gateway.inUse.slots === 2, 5000);
  failure.open();
  expect([(await head).status, (await get).code, store.requests(name).length]).toEqual([503, 'SlowDown', 1]);
});
