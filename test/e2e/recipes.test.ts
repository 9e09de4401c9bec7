import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { parseEnv } from 'node:util';
import { expect, test, vi } from 'vitest';
import { KiB } from '../../lib/memory/bytes.ts';
import { digest, exchange, putCors, uniqueName } from '../rig/client.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { storeLacks } from '../rig/stores.ts';
import { systemForTest } from '../rig/system.ts';

const PAGE = readFileSync('docs/recipes.md', 'utf8');

/** A server with the settings under a heading, and a new bucket in place of the one that they name. */
async function follow(heading: string) {
  const bucket = uniqueName('recipe');
  const text = PAGE.split(`## ${heading}`)[1].split(/```(?:sh)?/)[1];
  const env = parseEnv(
    text.replace(/\b(lake|builds|site|shop)\//g, `${bucket}/`).replace('/var/cache/s3-cache', temporaryFolder()),
  );
  const system = await systemForTest({ nodes: 0, env: { ...env, ACCESS_LOG: '' } });
  await system.store.createBucket({ name: bucket });
  return { ...system, bucket, name: `${bucket}/assets/file`, body: randomBytes(200 * KiB) };
}

test('a data lake', async () => {
  const { client, store, bucket, name, body } = await follow('A data lake');
  await client.put(name, body);
  const query = async () => [
    (await client.get(bucket, { query: { 'list-type': '2', prefix: 'assets/' } })).status,
    (await client.get(`${bucket}/_last_checkpoint`)).status,
    (await client.get(name, { headers: { range: 'bytes=0-' } })).status,
  ];
  const [first, asked] = [await query(), store.requests(bucket).length];
  expect([first, await query(), store.requests(bucket).length]).toEqual([[200, 404, 206], first, asked]);
});

test('a build cache', async () => {
  const { client, name, body, total } = await follow('A build cache');
  expect([(await client.get(name)).cache, (await client.get(name)).cache]).toEqual(['MISS', 'HIT']);
  await client.put(name, body);
  await vi.waitUntil(() => total('cache.warming', 'loaded') === 1, 5000);
  expect(await client.get(name)).toMatchObject({ status: 200, cache: 'HIT' });
});

test('web assets', async () => {
  const { client, url, bucket, name, body } = await follow('Web assets');
  const origin = 'https://app.test';
  if (!storeLacks('bucket CORS')) await putCors(client, bucket, origin);
  await client.put(name, body);
  await exchange(url, 'GET', `/${name}?v=3`, { origin });
  const { cache, headers } = await exchange(url, 'GET', `/${name}?v=4`, { origin });
  expect([cache, headers['access-control-allow-origin']]).toEqual(['HIT', origin]);
});

test('a cache for several teams', async () => {
  const { client, bucket, name } = await follow('A cache for several teams');
  const shop = client.as({ accessKeyId: 'shop', secretAccessKey: 'change-me' });
  await shop.put(name, 'text');
  expect([(await shop.get(name)).cache, (await shop.get(name)).cache]).toEqual(['MISS', 'HIT']);
  expect((await client.as({ accessKeyId: 'reports', secretAccessKey: 'change-me-too' }).get(name)).status).toBe(403);
  expect(JSON.parse((await client.get('_cache/stats')).text).usage).toMatchObject({
    rules: [{ name: `${bucket}/`, hits: 1 }],
    accessKeys: [{ name: 'shop', bytesFromCache: 4 }],
  });
});

test('a distant store with no events', async () => {
  const { client, store, name, body } = await follow('A distant store with no events');
  await store.direct.put(name, 'old').then(() => client.get(name));
  await store.direct.put(name, body).then(() => client.get(name));
  const fetches = store.requests(`GET /${name}`).length;
  expect([digest((await client.get(name)).body), store.requests(`GET /${name}`).length]).toEqual([
    digest(body),
    fetches,
  ]);
  store.intercept(name, ({ outgoing }) => outgoing.destroy());
  expect(digest((await client.get(name)).body)).toBe(digest(body));
});
