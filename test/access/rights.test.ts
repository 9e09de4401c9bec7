import { beforeAll, describe, expect, test } from 'vitest';
import { RateLimits } from '../../front-end/access/rate-limit.ts';
import { systemClock } from '../../lib/async/clock.ts';
import { exchange, type RawClient, SIGNINGS } from '../rig/client.ts';
import { sample } from '../rig/long.ts';
import { useSystem } from '../rig/system.ts';
import {
  BUCKET,
  batchDelete,
  call,
  copy,
  everyone,
  expectDeniedBy,
  KEYS,
  MINE,
  OPERATIONS,
  OTHER,
  type Request,
  THEIRS,
} from './operations.ts';

const keyOf = (accessKeyId: string) => ({ accessKeyId, secretAccessKey: `${accessKeyId}-secret` });

const system = useSystem({
  nodes: 0,
  env: { CLIENT_KEYS: JSON.stringify(Object.entries(KEYS).map(([id, rights]) => ({ ...keyOf(id), ...rights }))) },
});
const expectDenied = (client: RawClient, request: Request) => expectDeniedBy(system, client, request);

beforeAll(async () => {
  for (const name of [BUCKET, OTHER, MINE, THEIRS, `${OTHER}/mine/file`]) await system.client.put(name);
  await system.client.get(THEIRS);
});

describe.each(sample(SIGNINGS))('who may do what with %s', (signing) => {
  const as = (id: keyof typeof KEYS) => system.client.with(signing).as(keyOf(id));

  test.each(OPERATIONS)('$name is for full rights and $allowed', async ({ allowed, request, onlyVersion4 }) => {
    const canSign = signing === 'version 4' || !onlyVersion4;
    for (const id of everyone) {
      if (canSign && allowed.includes(id)) expect((await request(as(id))).status, id).not.toBe(403);
      else await expectDenied(as(id), request);
    }
    if (canSign) expect((await request(system.client.with(signing))).status).not.toBe(403);
    else await expectDenied(system.client.with(signing), request);
  });
});

describe.each(SIGNINGS)('a scoped key stays within its prefix with %s', (signing) => {
  const as = (id: keyof typeof KEYS) => system.client.with(signing).as(keyOf(id));
  const climbs = [
    '../theirs/file',
    'a/../../theirs/file',
    '%2e%2e/theirs/file',
    '..%2Ftheirs/file',
    '..\\theirs',
    '..',
  ];

  test.each(climbs)('with mine/%s as a key, a listing, a copy source or in a batch', async (climb) => {
    const name = `${BUCKET}/mine/${climb}`;
    const listing = call('GET', BUCKET, `prefix=${encodeURIComponent(`mine/${climb}`)}`);
    for (const request of [call('GET', name), call('PUT', name), listing, copy(name), batchDelete(`mine/${climb}`)])
      await expectDenied(as('writer'), request);
  });

  test.each([
    `${BUCKET}/mine/%252e%252e/theirs/file`,
    `${BUCKET}/theirs/file?versionId=/${MINE}`,
    `${MINE}?/../../theirs/file`,
    `arn:aws:s3:us-east-1:1:accesspoint/${MINE}`,
  ])('with the copy source %s', (source) => expectDenied(as('writer'), copy(source)));

  test('with character references in a batch', () =>
    expectDenied(as('writer'), batchDelete('mine/&#46;&#x2e;/theirs')));

  test('with two prefixes in one listing', () =>
    expectDenied(as('reader'), (client) => client.get(BUCKET, { query: { prefix: 'mine/', Prefix: 'theirs/' } })));

  test('and no writer reaches a bucket by a key that tidies to nothing', () =>
    expectDenied(as('bucket-writer'), call('DELETE', `${BUCKET}/./`)));

  test('and dots within a name are no climb', async () => {
    expect((await as('writer').put(`${BUCKET}/mine/a..b/..c`, 'text')).status).toBe(200);
  });

  test("and a presigned URL has its signer's rights", async () => {
    const statusOf = async (method: string, name: string) =>
      (await exchange(system.url, method, await as('reader').presign(method, name))).status;
    expect([await statusOf('GET', MINE), await statusOf('GET', THEIRS), await statusOf('PUT', MINE)]).toEqual([
      200, 403, 403,
    ]);
  });
});

describe('a rate limit', () => {
  test('answers 503 SlowDown to every version, spares other keys, and is not spent by wrong signatures', async () => {
    const limited = system.client.as(keyOf('limited'));
    for (const signing of SIGNINGS)
      await limited
        .with(signing)
        .as({ ...limited.key, secretAccessKey: 'wrong' })
        .get(MINE);
    expect((await limited.get(MINE)).status).toBe(200);
    for (const signing of SIGNINGS)
      expect(await limited.with(signing).get(MINE)).toMatchObject({ status: 503, code: 'SlowDown' });
    expect((await system.client.as(keyOf('reader')).get(MINE)).status).toBe(200);
  });

  test("refills at its rate, up to one second's worth", () => {
    let now = 0;
    const limits = new RateLimits({ ...systemClock, now: () => now });
    const spend = () => limits.spend({ ...keyOf('key'), access: 'read', requestsPerSecond: 10 });
    for (const [pauseMs, granted] of [
      [0, 10],
      [350, 3],
      [60_000, 10],
    ] as const) {
      now += pauseMs;
      for (let i = 0; i < granted; i++) spend();
      expect(spend).toThrow('reduce your request rate');
    }
  });
});
