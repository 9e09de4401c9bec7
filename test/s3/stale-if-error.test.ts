import { setTimeout } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { gate } from '../rig/store.ts';
import { SETUPS, STALE, throttling, withCachedObjects } from './stale-if-error.ts';

describe.each(SETUPS)('%s', (_, options) => {
  const withEnv = (env: Record<string, string>) => withCachedObjects({ ...options, env: { ...options.env, ...env } });

  test('serves what was last known while the store fails, marked and counted, and nothing else', async () => {
    const { client, newName, objects, readAll, breakStore, objectReads, total } = await withEnv({});
    const heal = await breakStore(throttling);
    const before = objectReads();
    expect([await readAll(), total('cache.stale')]).toEqual([[STALE, STALE], 2]);
    expect(objectReads() - before).toBeLessThanOrEqual(2);
    expect((await client.get(newName())).status).toBe(503);
    expect((await client.get(objects[0]?.name as string, { headers: { 'cache-control': 'no-cache' } })).status).toBe(
      503,
    );
    heal();
    await vi.waitFor(async () => expect(await readAll()).not.toContain(STALE), 5000);
  });

  test('does not by default, nor for longer than it was told', async () => {
    const [off, brief] = await Promise.all(['', '0.2'].map((time) => withEnv({ CACHE_STALE_IF_ERROR_SECONDS: time })));
    await Promise.all([off, brief].map((system) => system?.breakStore(throttling)));
    await brief?.readAll().then(() => setTimeout(250));
    expect([await off?.readAll(), await brief?.readAll()]).toEqual(Array(2).fill([503, 503]));
  });

  test('never serves a version that it knows to be overwritten or deleted', async () => {
    const { client, objects, readAll, breakStore } = await withEnv({});
    await client.put(objects[0]?.name as string, 'new');
    await client.delete(objects[1]?.name as string);
    await breakStore(throttling);
    expect(await readAll()).toEqual([503, 503]);
  });
});

test('a node that has lost only its own link serves nothing stale, since the store answers', async () => {
  const { client, store, nodes, objects } = await withCachedObjects({ nodes: 1, roster: true });
  const name = objects[0]?.name as string;
  store.intercept('roster.json', throttling);
  await vi.waitUntil(() => !nodes[0]?.isReady(), 10_000);
  await store.direct.put(name, 'new');
  expect(await client.get(name)).toMatchObject({ cache: 'BYPASS', text: 'new' });
});

test('a read that tries the store frees what it took, though its client leaves before the store answers', async () => {
  const env = { CACHE_REVALIDATE: 'true', CACHE_LOCAL_SIZE_BYTES: '0', UPSTREAM_TIMEOUT_SECONDS: '1' };
  const { client, store, objects, breakStore, idle } = await withCachedObjects({ nodes: 1, env });
  const name = objects[1]?.name as string;
  const heal = await breakStore(() => {});
  await client.get(name).then(heal);
  const [leaving, answered] = [new AbortController(), gate()];
  store.intercept(name, async ({ pass }) => {
    leaving.abort();
    await setTimeout(400).then(() => pass());
    answered.open();
  });
  await expect(client.get(name, { signal: leaving.signal })).rejects.toThrow('aborted');
  await answered.opened.then(idle);
});
