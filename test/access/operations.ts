// Every kind of request, and the keys that may make it. Each way into the cache is tested with all of them.
import { hash } from 'node:crypto';
import { expect } from 'vitest';
import { type Answer, type RawClient, type RequestOptions, uniqueName } from '../rig/client.ts';
import type { System } from '../rig/system.ts';

export const [BUCKET, OTHER] = [uniqueName('shared'), uniqueName('other')];
export const [MINE, THEIRS] = [`${BUCKET}/mine/file`, `${BUCKET}/theirs/file`];
const prefixes = [`${BUCKET}/mine/`];
export const KEYS = {
  reader: { access: 'read', prefixes },
  writer: { access: 'write', prefixes },
  admin: { access: 'admin', prefixes },
  'bucket-writer': { access: 'write', prefixes: [BUCKET] },
  'any-reader': { access: 'read' },
  'any-writer': { access: 'write' },
  limited: { access: 'read', requestsPerSecond: 0.001 },
};

export type Request = (client: RawClient) => Promise<Answer>;

export const call =
  (method: string, name: string, query = '', headers: RequestOptions['headers'] = {}): Request =>
  (client) =>
    client.send(method, name, { query: Object.fromEntries(new URLSearchParams(query)), headers });
export const copy = (source: string, query = '') => call('PUT', `${MINE}-copy`, query, { 'x-amz-copy-source': source });
export const batchDelete =
  (...keys: string[]): Request =>
  (client) => {
    const body = `<Delete>${keys.map((key) => `<Object><Key>${key}</Key></Object>`).join('')}</Delete>`;
    const headers = { 'content-md5': hash('md5', body, 'base64') };
    return client.send('POST', BUCKET, { query: { delete: '' }, body, headers });
  };

export async function expectDeniedBy({ store }: System, client: RawClient, request: Request, status = 403) {
  const before = store.requests('').length;
  expect([(await request(client)).status, store.requests('').slice(before)]).toEqual([status, []]);
}

export const everyone = ['reader', 'writer', 'admin', 'bucket-writer', 'any-reader', 'any-writer'] as const;
const writers = everyone.filter((id) => KEYS[id].access !== 'read');
const wide = ['bucket-writer', 'any-reader', 'any-writer'];
const wideWriters = ['bucket-writer', 'any-writer'];
const unscoped = ['any-reader', 'any-writer'];

/** It has a parameter that version 2 does not sign. */
const ONLY_VERSION_4 = true;

const rows: [string, readonly string[], Request, boolean?][] = [
  ['reading within the prefix', everyone, call('GET', MINE)],
  ['reading tags', everyone, call('GET', MINE, 'tagging')],
  ['a HEAD within it', everyone, call('HEAD', MINE)],
  ['reading a version', everyone, call('GET', MINE, 'versionId=null')],
  ['reading with other headers', everyone, call('GET', MINE, 'response-content-type=text/html')],
  ['reading attributes', everyone, call('GET', MINE, 'attributes'), ONLY_VERSION_4],
  ['reading annotations', everyone, call('GET', MINE, 'annotation'), ONLY_VERSION_4],
  ['selecting', everyone, call('POST', MINE, 'select&select-type=2')],
  ['a HEAD of the bucket', everyone, call('HEAD', BUCKET)],
  ['listing versions within it', everyone, call('GET', BUCKET, 'versions&prefix=mine/&max-keys=1')],
  ['listing uploads within it', everyone, call('GET', BUCKET, 'uploads&prefix=mine/&max-uploads=1')],
  ['finding the bucket', everyone, call('GET', BUCKET, 'location')],
  ['listing the prefix', everyone, call('GET', BUCKET, 'list-type=2&prefix=mine/&delimiter=/')],
  ['writing within the prefix', writers, call('PUT', `${MINE}-new`, '', { 'x-amz-acl': 'private' })],
  ['deleting within it', writers, call('DELETE', `${MINE}-new`)],
  ['copying within it', writers, copy(`/${MINE}`)],
  ['annotating within it', writers, call('PUT', `${MINE}-new`, 'annotation&annotationName=a'), ONLY_VERSION_4],
  [
    'a copy as the AWS CLI sends it',
    writers,
    call('PUT', `${MINE}-copy`, '', { 'x-amz-copy-source': MINE, 'x-amz-object-annotation-directive': 'EXCLUDE' }),
  ],
  ['a batch delete within it', writers, batchDelete('mine/a', 'mine/b')],
  ['starting an upload within it', writers, call('POST', MINE, 'uploads')],
  ['sending a part within it', writers, call('PUT', MINE, 'uploadId=1&partNumber=1')],
  ['listing parts within it', writers, call('GET', MINE, 'uploadId=1&max-parts=1')],
  ['reading a part within it', writers, call('GET', MINE, 'part&uploadId=1&partNumber=1'), ONLY_VERSION_4],
  ['completing within it', writers, call('POST', MINE, 'uploadId=1')],
  ['aborting within it', writers, call('DELETE', MINE, 'uploadId=1')],
  ['tagging within it', writers, call('PUT', `${MINE}-new`, 'tagging')],
  ['removing tags within it', writers, call('DELETE', `${MINE}-new`, 'tagging')],
  ['deleting a version within it', writers, call('DELETE', `${MINE}-new`, 'versionId=null')],
  ['removing an annotation', writers, call('DELETE', `${MINE}-new`, 'annotation&annotationName=a'), ONLY_VERSION_4],
  ['stats', ['admin'], call('GET', '_cache/stats')],
  ['inspecting within it', ['admin'], call('GET', '_cache/inspect', `name=${MINE}`), ONLY_VERSION_4],
  ['warming within it', ['admin'], call('POST', '_cache/warm', `name=${MINE}&stripe=0`), ONLY_VERSION_4],
  ['purging within it', ['admin'], call('POST', '_cache/purge', `name=${MINE}`), ONLY_VERSION_4],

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

  ['purging outside the prefix', [], call('POST', '_cache/purge', `prefix=${BUCKET}/`), ONLY_VERSION_4],
  ['making a bucket', [], call('PUT', uniqueName('new'))],
  ['deleting a bucket', [], call('DELETE', BUCKET)],
  ["reading a bucket's settings", [], call('GET', BUCKET, 'policy')],
  ['settings dressed as a listing', [], call('GET', BUCKET, 'prefix=mine/&acl'), ONLY_VERSION_4],
  ["changing a bucket's settings", [], call('PUT', BUCKET, 'lifecycle')],
  ["reading an object's ACL", [], call('GET', MINE, 'acl')],
  ['an ACL on an upload', [], call('PUT', MINE, '', { 'x-amz-acl': 'public-read' })],
  ['an ACL as a parameter', [], call('PUT', MINE, 'X-Amz-Acl=public-read')],
  ['a grant', [], call('PUT', MINE, '', { 'x-amz-grant-read': 'id=1' })],
  ['a legal hold', [], call('PUT', MINE, 'legal-hold'), ONLY_VERSION_4],
  ['a retention', [], call('PUT', MINE, 'retention'), ONLY_VERSION_4],
  ["changing an object's encryption", [], call('PUT', `${MINE}-new`, 'encryption'), ONLY_VERSION_4],
  ["changing an object's ACL", [], call('PUT', `${MINE}-new`, 'acl')],
  ['a restore', [], call('POST', MINE, 'restore')],
  ['a rename', [], call('PUT', MINE, '', { 'x-amz-rename-source': `${MINE}-new` })],
  ['a form dressed as a delete', [], call('POST', BUCKET, 'delete', { 'content-type': 'multipart/form-data' })],
  ['an unknown operation', [], call('POST', MINE, 'tomorrow'), ONLY_VERSION_4],
  ['a location that a store may take for a listing', [], call('GET', BUCKET, 'location=%0A')],
  ['a part that a store may take for the object', [], call('PUT', `${MINE}-new`, 'uploadId=1&partNumber=x')],
  ['an abort that a store may take for a delete', [], call('DELETE', `${MINE}-new`, 'uploadId=%0A')],
  ['an unknown method', [], call('PATCH', MINE)],
];

export const OPERATIONS = rows.map(([name, allowed, request, onlyVersion4]) => ({
  name,
  allowed,
  request,
  onlyVersion4,
}));
