// Objects that a lifecycle rule archives or removes, which no write through the cache announces.
import { expect, onTestFinished, test, vi } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { refuse } from '../rig/store.ts';
import { useSystem } from '../rig/system.ts';

// The tests move the date alone, and a grant ends by the clock that only runs forward.
const system = useSystem({ nodes: 1, env: { CACHE_PREFETCH: 'false', FLEET_GRANTS: 'false' } });
const REVALIDATING = { headers: { 'cache-control': 'no-cache' } };

/** An object whose answers get the headers of `state`, and whose GETs are refused while it `isArchived`. */
async function objectOf(size: number) {
  const name = system.newName();
  const state = { headers: {}, isArchived: false };
  await system.store.direct.put(name, Buffer.alloc(size));
  system.store.intercept(name, async (request) => {
    if (state.isArchived && request.method === 'GET') return refuse(403, 'InvalidObjectState')(request);
    const answer = await request.ask();
    answer.rawHeaders.push(...Object.entries<string>(state.headers).flat());
    return request.pass(answer);
  });
  return { name, state };
}

test.each([
  [100, { 'x-amz-storage-class': 'GLACIER' }],
  [MiB, { 'x-amz-storage-class': 'DEEP_ARCHIVE' }],
  [MiB, { 'x-amz-storage-class': 'INTELLIGENT_TIERING', 'x-amz-archive-status': 'ARCHIVE_ACCESS' }],
])("a cached object of %i bytes that is found with %j gets the store's answer, and no blame", async (size, headers) => {
  for (const method of ['GET', 'HEAD']) {
    const { name, state } = await objectOf(size);
    await system.client.get(name);
    Object.assign(state, { headers, isArchived: true });
    expect((await system.client.send(method, name, REVALIDATING)).status).toBe(method === 'GET' ? 403 : 200);
    expect((await system.client.get(name)).code).toBe('InvalidObjectState');
  }
  expect([system.total('cache.upstream_denied'), system.logs.filter(({ level }) => level === 'warn')]).toEqual([0, []]);
});

test('an object is forgotten once a fetch of its bytes shows that it is archived', async () => {
  const { name, state } = await objectOf(3 * MiB);
  const read = async (range: string) => (await system.client.get(name, { headers: { range } })).status;
  expect(await read('bytes=0-9')).toBe(206);
  state.isArchived = true;
  expect([await read('bytes=-9'), await read('bytes=0-9')]).toEqual([403, 403]);
});

test('an object of a class that is only named like an archive stays cached', async () => {
  const { name, state } = await objectOf(MiB);
  state.headers = { 'x-amz-storage-class': 'GLACIER' };
  const answers = [
    await system.client.get(name),
    await system.client.get(name, REVALIDATING),
    await system.client.get(name),
  ];
  expect(answers.map(({ status, cache }) => `${status} ${cache}`)).toEqual(['200 MISS', '200 MISS', '200 HIT']);
});

test.each([
  ['x-amz-expiration', 'expiry-date="DATE", rule-id="logs"'],
  ['x-amz-restore', 'ongoing-request="false", expiry-date="DATE"'],
])('the TTL ends at the date in %s', async (header, value) => {
  const { name, state } = await objectOf(100);
  const date = new Date(Date.now() + 60_000);
  state.headers = { [header]: value.replace('DATE', date.toUTCString()) };
  const read = async () => (await system.client.get(name)).cache;
  expect([await read(), await read()]).toEqual(['MISS', 'HIT']);
  vi.useFakeTimers({ toFake: ['Date'], now: date });
  onTestFinished(() => void vi.useRealTimers());
  expect(await read()).toBe('MISS');
  // The store may take days to act, and is asked each time until it has.
  await system.store.direct.delete(name);
  expect((await system.client.get(name)).code).toBe('NoSuchKey');
});
