import { hash } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { RateLimits } from '../../lambda/gateway/access/rate-limit.ts';
import { systemClock } from '../../lib/clock.ts';
import { type Answer, exchange, type RawClient, type RequestOptions, uniqueName } from '../rig/client.ts';
import { useSystem } from '../rig/system.ts';

const [BUCKET, OTHER] = [uniqueName('shared'), uniqueName('other')];
const [MINE, THEIRS] = [`${BUCKET}/mine/file`, `${BUCKET}/theirs/file`];
const prefixes = [`${BUCKET}/mine/`];
const KEYS = {
  reader: { access: 'read', prefixes },
  writer: { access: 'write', prefixes },
  admin: { access: 'admin', prefixes },
  'bucket-writer': { access: 'write', prefixes: [BUCKET] },
  'any-reader': { access: 'read' },
  'any-writer': { access: 'write' },
  limited: { access: 'read', requestsPerSecond: 0.001 },
};
const keyOf = (accessKeyId: string) => ({ accessKeyId, secretAccessKey: `${accessKeyId}-secret` });

const system = useSystem({
  nodes: 0,
  env: { CLIENT_KEYS: JSON.stringify(Object.entries(KEYS).map(([id, rights]) => ({ ...keyOf(id), ...rights }))) },
});
const as = (id: keyof typeof KEYS) => system.client.as(keyOf(id));

beforeAll(async () => {
  for (const name of [BUCKET, OTHER, MINE, THEIRS, `${OTHER}/mine/file`]) await system.client.put(name);
  await system.client.get(THEIRS);
});

type Request = (client: RawClient) => Promise<Answer>;

const call =
  (method: string, name: string, query = '', headers: RequestOptions['headers'] = {}): Request =>
  (client) =>
    client.send(method, name, { query: Object.fromEntries(new URLSearchParams(query)), headers });
const copy = (source: string, query = '') => call('PUT', `${MINE}-copy`, query, { 'x-amz-copy-source': source });
const batchDelete =
  (...keys: string[]): Request =>
  (client) => {
    const body = `<Delete>${keys.map((key) => `<Object><Key>${key}</Key></Object>`).join('')}</Delete>`;
    const headers = { 'content-md5': hash('md5', body, 'base64') };
    return client.send('POST', BUCKET, { query: { delete: '' }, body, headers });
  };

async function expectDenied(client: RawClient, request: Request) {
  const before = system.store.requests('').length;
  expect([(await request(client)).status, system.store.requests('').slice(before)]).toEqual([403, []]);
}

describe('who may do what', () => {
  const everyone = ['reader', 'writer', 'admin', 'bucket-writer', 'any-reader', 'any-writer'] as const;
  const writers = everyone.filter((id) => KEYS[id].access !== 'read');
  const wide = ['bucket-writer', 'any-reader', 'any-writer'];
  const wideWriters = ['bucket-writer', 'any-writer'];
  const unscoped = ['any-reader', 'any-writer'];

  test.each<[string, readonly string[], Request]>([
    ['reading within the prefix', everyone, call('GET', MINE)],
    ['reading tags', everyone, call('GET', MINE, 'tagging')],
    ['finding the bucket', everyone, call('GET', BUCKET, 'location')],
    ['listing the prefix', everyone, call('GET', BUCKET, 'list-type=2&prefix=mine/&delimiter=/')],
    ['writing within the prefix', writers, call('PUT', `${MINE}-new`, '', { 'x-amz-acl': 'private' })],
    ['deleting within it', writers, call('DELETE', `${MINE}-new`)],
    ['copying within it', writers, copy(`/${MINE}`)],
    ['annotating within it', writers, call('PUT', `${MINE}-new`, 'annotation&annotationName=a')],
    [
      'a copy as the AWS CLI sends it',
      writers,
      call('PUT', `${MINE}-copy`, '', { 'x-amz-copy-source': MINE, 'x-amz-object-annotation-directive': 'EXCLUDE' }),
    ],
    ['a batch delete within it', writers, batchDelete('mine/a', 'mine/b')],
    ['starting an upload within it', writers, call('POST', MINE, 'uploads')],
    ['purging within it', ['admin'], call('POST', '_cache/purge', `name=${MINE}`)],

    ['a hit outside the prefix', wide, call('GET', THEIRS)],
    ['a HEAD outside it', wide, call('HEAD', THEIRS)],
    ['listing the whole bucket', wide, call('GET', BUCKET)],
    ['listing a shorter prefix', wide, call('GET', BUCKET, 'prefix=mine')],
    ['listing all versions', wide, call('GET', BUCKET, 'versions')],
    ['listing all uploads', wide, call('GET', BUCKET, 'uploads')],
    ['writing outside it', wideWriters, call('PUT', `${THEIRS}-new`)],
    ['copying from outside it', wideWriters, copy(THEIRS)],
    ['copying from outside it by a parameter', wideWriters, call('PUT', `${MINE}-copy`, `x-amz-copy-source=${THEIRS}`)],
    ['copying a part from outside it', wideWriters, copy(THEIRS, 'uploadId=1&partNumber=1')],
    ['a batch delete with one key outside it', wideWriters, batchDelete('mine/a', 'theirs/b', 'mine/c')],
    ['starting an upload outside it', wideWriters, call('POST', THEIRS, 'uploads')],
    ['sending a part outside it', wideWriters, call('PUT', THEIRS, 'uploadId=1&partNumber=1')],
    ['listing parts outside it', wideWriters, call('GET', THEIRS, 'uploadId=1')],
    ['completing outside it', wideWriters, call('POST', THEIRS, 'uploadId=1')],
    ['aborting outside it', wideWriters, call('DELETE', THEIRS, 'uploadId=1')],
    ['the same prefix of another bucket', unscoped, call('GET', `${OTHER}/mine/file`)],
    ['a bucket whose name starts alike', unscoped, call('GET', `${BUCKET}-2/mine/file`)],
    ['listing buckets', unscoped, call('GET', '')],

    ['purging outside the prefix', [], call('POST', '_cache/purge', `prefix=${BUCKET}/`)],
    ['making a bucket', [], call('PUT', uniqueName('new'))],
    ['deleting a bucket', [], call('DELETE', BUCKET)],
    ["reading a bucket's settings", [], call('GET', BUCKET, 'policy')],
    ['settings dressed as a listing', [], call('GET', BUCKET, 'prefix=mine/&acl')],
    ["changing a bucket's settings", [], call('PUT', BUCKET, 'lifecycle')],
    ["reading an object's ACL", [], call('GET', MINE, 'acl')],
    ['an ACL on an upload', [], call('PUT', MINE, '', { 'x-amz-acl': 'public-read' })],
    ['an ACL as a parameter', [], call('PUT', MINE, 'X-Amz-Acl=public-read')],
    ['a grant', [], call('PUT', MINE, '', { 'x-amz-grant-read': 'id=1' })],
    ['a legal hold', [], call('PUT', MINE, 'legal-hold')],
    ['a restore', [], call('POST', MINE, 'restore')],
    ['a rename', [], call('PUT', MINE, '', { 'x-amz-rename-source': `${MINE}-new` })],
    ['a form dressed as a delete', [], call('POST', BUCKET, 'delete', { 'content-type': 'multipart/form-data' })],
    ['an unknown operation', [], call('POST', MINE, 'tomorrow')],
    ['an unknown method', [], call('PATCH', MINE)],
  ])('%s is for full rights and %j', async (_, allowed, request) => {
    for (const id of everyone) {
      if (allowed.includes(id)) expect((await request(as(id))).status, id).not.toBe(403);
      else await expectDenied(as(id), request);
    }
    expect((await request(system.client)).status).not.toBe(403);
  });
});

describe('a scoped key stays within its prefix', () => {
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
  test('answers 503 SlowDown, spares other keys, and is not spent by wrong signatures', async () => {
    await system.client.as({ ...keyOf('limited'), secretAccessKey: 'wrong' }).get(MINE);
    expect((await as('limited').get(MINE)).status).toBe(200);
    expect(await as('limited').get(MINE)).toMatchObject({ status: 503, code: 'SlowDown' });
    expect((await as('reader').get(MINE)).status).toBe(200);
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
