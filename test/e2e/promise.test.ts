// Each test stands for one rule that keeps reads fresh, and fails without it.
import { hash, randomBytes } from 'node:crypto';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { systemClock } from '../../lib/async/clock.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { gate } from '../rig/store.ts';
import { type System, systemForTest } from '../rig/system.ts';

/** One node that has cached one object. */
async function withCachedObject() {
  const system = await systemForTest({
    nodes: 1,
    env: { FLEET_LEASE_SECONDS: '1', CACHE_NEGATIVE_TTL_SECONDS: '60' },
  });
  const name = `${system.bucket}/object`;
  await system.store.direct.put(name, 'old');
  await system.client.get(name);
  return { ...system, name, node: (system.nodes[0] as System['nodes'][number]).node };
}

type Setup = Awaited<ReturnType<typeof withCachedObject>>;

/** The store carries the request out and answers 200 with `answer`. `meanwhile` runs in between. */
function answerWith({ store }: Setup, part: string, answer: string | Buffer, meanwhile = () => {}) {
  store.intercept(part, async ({ ask, outgoing }) => {
    await (await ask()).toArray();
    meanwhile();
    outgoing.end(answer);
  });
}

const refuseChanges = ({ node }: Setup) =>
  void vi.spyOn(node, 'change').mockResolvedValue({ refusal: { kind: 'refusal', reason: 'settling' }, listed: [] });

/** Keeps the next such request from the store, or its answer from the cache, until `resume` is called. */
function pause({ store }: Setup, part: string, what: 'request' | 'answer') {
  const [reached, resumed] = [gate(), gate()];
  const stop = store.intercept(part, async ({ ask, pass }) => {
    stop();
    const response = what === 'answer' ? await ask() : undefined;
    reached.open();
    await resumed.opened;
    await pass(response);
  });
  onTestFinished(resumed.open);
  return { reached: reached.opened, resume: resumed.open };
}

const HELD = 's3-cache; fwd=bypass; detail=held';

describe('a write whose release is not confirmed', () => {
  test('gets 503', async () => {
    const setup = await withCachedObject();
    answerWith(setup, 'PUT /', '', () => refuseChanges(setup));
    expect((await setup.client.put(setup.name, 'new')).code).toBe('SlowDown');
    expect(setup.store.requests('PUT /')).toHaveLength(1);
  });

  test('is cut if its answer has gone ahead', async () => {
    const setup = await withCachedObject();
    answerWith(setup, 'PUT /', randomBytes(9 * MiB), () => refuseChanges(setup));
    await expect(setup.client.put(setup.name, 'new').then(({ status }) => status)).rejects.toThrow();
    expect(setup.store.requests('PUT /')).toHaveLength(1);
  });
});

describe('a 200 that holds an error', () => {
  const partly = (error: string) =>
    `<DeleteResult><Deleted><Key>object</Key></Deleted><Error>${error}</Error></DeleteResult>`;

  function deleteBoth({ client, bucket }: Setup) {
    const body = '<Delete><Object><Key>object</Key></Object><Object><Key>other</Key></Object></Delete>';
    const headers = { 'content-md5': hash('md5', body, 'base64') };
    return client.send('POST', bucket, { query: { delete: '' }, body, headers });
  }

  test('does not acknowledge the rest of a batch delete without a release', async () => {
    const setup = await withCachedObject();
    answerWith(setup, 'POST /', partly('<Code>InternalError</Code><Key>other</Key>'), () => refuseChanges(setup));
    expect((await deleteBoth(setup)).status).toBe(503);
    expect(setup.store.requests('POST /')).toHaveLength(1);
  });

  test.each([
    ['InternalError', 'BYPASS'],
    ['AccessDenied', 'MISS'],
  ])('after %s for one key of a batch delete, a read is a %s', async (code, cache) => {
    const setup = await withCachedObject();
    answerWith(setup, 'POST /', partly(`<Key>other</Key><Code>${code}</Code>`));
    expect((await deleteBoth(setup)).status).toBe(200);
    expect(await setup.client.get(`${setup.bucket}/other`)).toMatchObject({ status: 404, cache });
    expect(setup.store.requests('POST /')).toHaveLength(1);
  });

  const FAILURE = '<Error>\n  <Code>InternalError</Code>\n</Error>';
  test.each([
    ['keeps the hold however it is laid out', `<?xml version="1.0"?>\n  ${FAILURE}`, 'BYPASS'],
    ['keeps the hold if it is not in the last chunk', FAILURE + ' '.repeat(9 * MiB), 'BYPASS'],
    ['is no failure if it is only quoted', '<Done><![CDATA[<Error><Code>InternalError</Code>]]></Done>', 'MISS'],
  ])('%s', async (_, answer, cache) => {
    const setup = await withCachedObject();
    answerWith(setup, 'PUT /', answer);
    await setup.client.put(setup.name, 'new');
    expect((await setup.client.get(setup.name)).cache).toBe(cache);
    expect(setup.store.requests('PUT /')).toHaveLength(1);
  });
});

test('a write that takes longer than one hold stays held', async () => {
  const { now } = systemClock;
  let skippedMs = 0;
  const clock = vi.spyOn(systemClock, 'now').mockImplementation(() => now() + skippedMs);
  onTestFinished(() => clock.mockRestore());
  const setup = await withCachedObject();
  const put = pause(setup, 'PUT /', 'request');
  const write = setup.client.put(setup.name, 'new');
  await put.reached;
  const change = vi.spyOn(setup.node, 'change');
  skippedMs += 8000;
  await vi.waitUntil(() => change.mock.calls.length > 0, { timeout: 10_000 });
  skippedMs += 8000;
  expect((await setup.client.get(setup.name)).headers['cache-status']).toBe(HELD);
  put.resume();
  expect((await write).status).toBe(200);
});

test('a 404 that was fetched before a write is not remembered after it', async () => {
  const setup = await withCachedObject();
  const name = setup.newName();
  const fetch = pause(setup, `GET /${name}`, 'answer');
  const early = setup.client.get(name);
  await fetch.reached;
  await setup.client.put(name, 'new');
  fetch.resume();
  expect((await early).status).toBe(404);
  expect((await setup.client.get(name)).text).toBe('new');
});

test("a reader who waited for another's fetch starts none of its own under a hold", async () => {
  const setup = await withCachedObject();
  const name = setup.newName();
  await setup.store.direct.put(name, 'old');
  const [head, put] = [pause(setup, `HEAD /${name}`, 'answer'), pause(setup, `PUT /${name}`, 'request')];
  const first = setup.client.head(name);
  await head.reached;
  const read = vi.spyOn(setup.node, 'read');
  const second = setup.client.get(name);
  await vi.waitUntil(() => read.mock.calls.length > 0);
  const write = setup.client.put(name, 'new');
  await put.reached;
  head.resume();
  expect([(await second).headers['cache-status'], setup.node.memory.peekHead(name)]).toEqual([HELD, undefined]);
  put.resume();
  await Promise.all([first, write]);
});
