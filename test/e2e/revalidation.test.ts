import { randomBytes } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { digest, type RequestOptions } from '../rig/client.ts';
import { gate } from '../rig/store.ts';
import { type System, systemForTest } from '../rig/system.ts';

async function cached({ client, store, newName }: System, size: number, stem?: string) {
  const [name, body] = [newName(stem), randomBytes(size)];
  await store.direct.put(name, body);
  await client.get(name);
  /** A read, and the methods of the requests that it cost. */
  const read = async (options?: RequestOptions) => {
    const before = store.requests(name).length;
    const answer = await client.get(name, options);
    const cost = store.requests(name).slice(before);
    return { ...answer, why: answer.headers['cache-status'], cost: cost.map(({ method }) => method) };
  };
  return { name, body, read };
}

describe.each([0, 3])('with %i nodes', (nodes) => {
  test('after the TTL or no-cache, an unchanged object costs one request and no body', async () => {
    const system = await systemForTest({ nodes, env: { CACHE_TTL_SECONDS: '0.5' } });
    const { body, read } = await cached(system, 9 * MiB);
    await setTimeout(500);
    const expired = await read();
    expect([expired.cache, expired.why, expired.cost]).toEqual(['MISS', 's3-cache; fwd=stale', ['HEAD']]);
    const refreshed = await read({ headers: { 'cache-control': 'no-cache', range: 'bytes=-100' } });
    expect([refreshed.why, refreshed.cost]).toEqual(['s3-cache; fwd=request', ['HEAD']]);
    expect([digest(expired.body), refreshed.body]).toEqual([digest(body), body.subarray(-100)]);
  });

  test('CACHE_REVALIDATE shows out-of-band changes of metadata, content, size and existence at once', async () => {
    const system = await systemForTest({ nodes, env: { CACHE_REVALIDATE: 'true' } });
    const { direct } = system.store;
    const { name, read } = await cached(system, 200 * KiB);
    expect(await read()).toMatchObject({ why: 's3-cache; fwd=stale', cost: ['HEAD'] });

    const headers = { 'x-amz-copy-source': name, 'x-amz-metadata-directive': 'REPLACE', 'x-amz-meta-colour': 'teal' };
    await direct.put(name, '', { headers });
    expect((await read()).headers['x-amz-meta-colour']).toBe('teal');
    for (const size of [200 * KiB, 10, 10, 300 * KiB]) {
      const body = randomBytes(size);
      await direct.put(name, body);
      const answer = await read();
      expect([answer.cache, digest(answer.body)]).toEqual(['MISS', digest(body)]);
    }
    await direct.delete(name);
    expect(await read()).toMatchObject({ status: 404, code: 'NoSuchKey' });
    const { nodes: stats } = JSON.parse((await system.client.get('_cache/stats')).text);
    expect(stats.filter((node: { stats: { sizeBytes: number } }) => node.stats.sizeBytes > 0)).toEqual([]);
  });
});

test('a rule revalidates its prefix only, or excepts it', async () => {
  const system = await systemForTest({ nodes: 0 });
  const costs = [];
  for (const revalidate of [true, false]) {
    const CACHE_RULES = JSON.stringify([{ prefix: `${system.bucket}/ruled`, revalidate, ttlSeconds: '15m' }]);
    const { client } = await system.addFrontEnd({ CACHE_RULES, CACHE_REVALIDATE: String(!revalidate) });
    for (const stem of ['ruled', 'other'])
      costs.push((await (await cached({ ...system, client }, 100 * KiB, stem)).read()).cost);
  }
  expect(costs).toEqual([['HEAD'], [], [], ['HEAD']]);
});

test('readers who revalidate share only a request that began after their own', async () => {
  const system = await systemForTest({ nodes: 1, env: { CACHE_REVALIDATE: 'true' } });
  const { name } = await cached(system, 100 * KiB);
  const [answered, delivered] = [gate(), gate()];
  const heal = system.store.intercept(`HEAD /${name}`, async ({ ask, pass }) => {
    heal();
    const old = await ask();
    answered.open();
    await delivered.opened;
    await pass(old);
  });
  const early = system.client.head(name);
  await answered.opened;
  const { etag } = (await system.store.direct.put(name, randomBytes(100 * KiB))).headers;
  const arrivals = vi.spyOn(system.nodes[0]?.node as never, 'read');
  const late = Array.from({ length: 10 }, () => system.client.head(name));
  await vi.waitUntil(() => arrivals.mock.calls.length === 10, 5000);
  delivered.open();
  expect((await early).headers.etag).not.toBe(etag);
  expect(new Set((await Promise.all(late)).map(({ headers }) => headers.etag))).toEqual(new Set([etag]));
  expect(system.store.requests(`HEAD /${name}`)).toHaveLength(2);
});
