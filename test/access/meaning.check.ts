// Odd parameters, values, headers and object keys go through the cache to a real store, with each kind of access key.
// After each request the cache has to agree with the store, and the access key has to have stayed within its rights.
// Nothing here knows how the cache reads a request. TEST_SEED and TEST_STEPS give other and longer runs.
import { hash } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { type Answer, type RawClient, uniqueName } from '../rig/client.ts';
import { systemForTest } from '../rig/system.ts';

const SEED = Number(process.env.TEST_SEED ?? 1);
const STEPS = Number(process.env.TEST_STEPS ?? 300);

const BUCKET = uniqueName('meaning');
const SECRET = 'out/secret';
/** Its bytes, or its entry in a listing in XML or JSON. */
const OUTSIDE = /bytes of out|(<Key>|"Key": ?")out/;
const OBJECTS = ['in/k', 'in/dir/', 'in/dir/a', 'in/a b', SECRET];
const WATCHED = [...OBJECTS, 'in/new', 'in/dir', 'in/dir__XLDIR__'];
const LISTED = ['', 'in/dir/'];

const prefixes = [`${BUCKET}/in/`];
const RIGHTS: Record<string, { access: string; prefixes?: string[] }> = {
  full: { access: 'admin' },
  admin: { access: 'admin', prefixes },
  writer: { access: 'write', prefixes },
  reader: { access: 'read', prefixes },
  'any-writer': { access: 'write' },
  'any-reader': { access: 'read' },
};
const keyOf = (accessKeyId: string) => ({ accessKeyId, secretAccessKey: `${accessKeyId}-password` });

interface Odd {
  method: string;
  /** Undefined for a request to the bucket. */
  key?: string;
  query: Record<string, string>;
  headers: Record<string, string>;
  /** The object key in a batch delete. */
  deletes?: string;
}

const oneOf = <T>(...values: T[]) => fc.constantFrom(...values);
const words = (text: string) => oneOf(...text.trim().split(/\s+/));

const plainKey = oneOf('in/k', 'in/dir', 'in/dir/a', 'in/new');
const oddKey = oneOf(
  ...['in/dir/', 'in/dir__XLDIR__', 'in//dir__XLDIR__', 'in/dir__XLDIR__/', 'in/dir/__XLDIR__', 'in/dir//', 'in/'],
  ...['/in/k', 'in//k', 'in/./k', 'in/k/', 'in/k/.', 'in/x/../k', 'in\\k', 'in/K', 'in/%6B', 'in/a+b', 'in/a%20b'],
  ...['in/k ', 'in/k\n', 'in/k\0', 'in/k\t', 'in/k?x', 'in/k#x', 'in/k;x', 'in/k/xl.meta', SECRET],
  ...['..', '%2E%2E', '..\\', '.. ', '..;'].map((up) => `in/${up}/${SECRET}`),
);
const oddValue = fc.oneof(
  oneOf('\n', '1\n', '\n1'),
  oneOf(
    '',
    ' ',
    '\0',
    '\r',
    '\t',
    '0',
    '-1',
    '+1',
    '1e1',
    '9'.repeat(20),
    'x',
    'true',
    'null',
    '\u2028',
    '%0A',
    ';',
    '&',
    '/',
  ),
);
const oddName = words(`
  location uploads uploadId partNumber versionId versions tagging delete prefix Prefix prefix%00 marker start-after
  delimiter list-type max-keys key-marker continuation-token encoding-type attributes append position metadata path
  format allow-unordered rgwx-uid x-id x-amz-copy-source X-Amz-Meta-A x-amz-force-delete response-expires UploadId`);
const oddHeader = fc.oneof(
  fc.constant(['x-minio-force-delete', 'true']),
  oneOf(
    ['x-minio-extract', 'true'],
    ['x-minio-source-deletemarker', 'true'],
    ['x-minio-source-mtime', '2020-01-01T00:00:00Z'],
    ['x-amz-meta-snowball-auto-extract', 'true'],
    ['x-amz-write-offset-bytes', '0'],
    ['x-amz-metadata-directive', 'REPLACE'],
    ['x-http-method-override', 'DELETE'],
    ['content-type', 'application/x-www-form-urlencoded'],
    ['accept', 'application/json'],
    ['if-none-match', '*'],
  ),
  fc.tuple(
    words('x-amz-copy-source x-amz-copy_source x_amz_copy_source x-copy-from x-amz-rename-source'),
    fc.oneof(plainKey, oddKey).map((key) => `${BUCKET}/${key.replace(/[^!-~]/g, encodeURIComponent)}`),
  ),
);

/** Everyday requests, of which each step spoils one or two parts. */
const usual = fc.tuple(
  words(`
    GET:?location GET:?location GET:?prefix=in/ GET:?list-type=2&prefix=in/ GET:?versions&prefix=in/ GET:?uploads&prefix=in/
    POST:?delete GET:k GET:k?tagging GET:k?uploadId=1 PUT:k PUT:k PUT:k?tagging PUT:k?partNumber=1&uploadId=1
    POST:k?uploads POST:k?uploadId=1 POST:k?select&select-type=2 DELETE:k DELETE:k DELETE:k?uploadId=1 DELETE:k?tagging`),
  plainKey,
);

const spoiler: fc.Arbitrary<(request: Odd) => void> = fc.oneof(
  fc.tuple(fc.nat(), oddValue, oddKey).map(([index, value, key]) => (request: Odd) => {
    const names = Object.keys(request.query);
    if (names.length > 0) request.query[names[index % names.length] as string] = value;
    else request.key = key;
  }),
  oddKey.map((key) => (request: Odd) => {
    if (request.key) request.key = key;
    else if (request.deletes) request.deletes = key;
    else request.query.prefix = key;
  }),
  fc.tuple(oddName, oddValue).map(([name, value]) => (request: Odd) => {
    request.query[decodeURIComponent(name)] = value;
  }),
  oddHeader.map(([name, value]) => (request: Odd) => {
    request.headers[name as string] = value as string;
  }),
);

const oddRequest = fc.tuple(usual, fc.array(spoiler, { minLength: 1, maxLength: 2 })).map(([[line, key], spoilers]) => {
  const [method = '', level, search] = line.split(/[:?]/);
  const query = Object.fromEntries(new URLSearchParams(search));
  const request: Odd = { method, query, headers: {}, ...(level ? { key } : method === 'POST' && { deletes: key }) };
  for (const spoil of spoilers) spoil(request);
  return request;
});

/** Each of these has fooled the cache, so every run begins with them. */
const REGRESSIONS: Odd[] = [
  { method: 'GET', query: { location: '\n' }, headers: {} },
  { method: 'PUT', key: 'in/k', query: { partNumber: '1', uploadId: '\n' }, headers: {} },
  { method: 'DELETE', key: 'in/k', query: { uploadId: '\n' }, headers: {} },
  { method: 'DELETE', key: 'in/dir', query: {}, headers: { 'x-minio-force-delete': 'true' } },
  { method: 'DELETE', key: 'in/dir__XLDIR__', query: {}, headers: {} },
  { method: 'PUT', key: 'in/dir', query: {}, headers: {} },
  { method: 'PUT', key: 'in\\k', query: {}, headers: {} },
  { method: 'DELETE', key: 'in/k/', query: {}, headers: {} },
];

function send(client: RawClient, { method, key, query, headers, deletes }: Odd, step: number) {
  const escaped = deletes?.replace(/[^!-~]/g, (mark) => `&#${mark.charCodeAt(0)};`);
  const list = deletes && `<Delete><Object><Key>${escaped}</Key></Object></Delete>`;
  const body = list ?? (method === 'PUT' && !key?.endsWith('/') ? `step ${step}` : undefined);
  const md5: Record<string, string> = list ? { 'content-md5': hash('md5', list, 'base64') } : {};
  return client.send(method, key ? `${BUCKET}/${key}` : BUCKET, { query, headers: { ...headers, ...md5 }, body });
}

/** Each object key in a listing, with its ETag and date. */
function entriesOf({ text }: Answer) {
  const entries = [...text.matchAll(/<Contents><Key>(.*?)<\/Key>(.*?<\/ETag>)/gs)];
  return new Map(entries.map(([, key = '', rest]) => [decodeURIComponent(key.replaceAll('+', ' ')), rest]));
}

/** What a client sees of the bucket. */
async function look(client: RawClient) {
  const list = (prefix: string) => client.get(BUCKET, { query: { 'list-type': '2', 'encoding-type': 'url', prefix } });
  const answers = await Promise.all([...LISTED.map(list), ...WATCHED.map((key) => client.get(`${BUCKET}/${key}`))]);
  const describe = (answer: Answer, i: number) =>
    i < LISTED.length
      ? `listing of "${LISTED[i]}": ${[...entriesOf(answer)]}`
      : `${WATCHED[i - LISTED.length]}: ${answer.code ?? [answer.text, answer.headers['last-modified']]}`;
  const hits = answers.filter(({ cache }) => cache === 'HIT').length;
  return { seen: answers.map(describe), objects: entriesOf(answers[0] as Answer), hits, answers };
}

test(`the cache and the store agree on what ${STEPS} odd requests mean (seed ${SEED})`, {
  timeout: 3_600_000,
}, async () => {
  const { store, client } = await systemForTest({
    nodes: 0,
    env: {
      CLIENT_KEYS: JSON.stringify(Object.entries(RIGHTS).map(([id, rights]) => ({ ...keyOf(id), ...rights }))),
      CACHE_NEGATIVE_TTL_SECONDS: '3600',
      CACHE_RULES: JSON.stringify([{ prefix: `${BUCKET}/`, listSeconds: 3600 }]),
    },
  });
  await store.createBucket({ name: BUCKET });
  await store.direct.send('POST', `${BUCKET}/${SECRET}`, { query: { uploads: '' } });
  let before = await look(store.direct);

  /** Puts the bucket back as it began, and has all of it cached. */
  async function restore() {
    for (const key of before.objects.keys()) if (!OBJECTS.includes(key)) await store.direct.delete(`${BUCKET}/${key}`);
    for (const key of OBJECTS) {
      const [content, now] = [
        key.endsWith('/') ? '' : `bytes of ${key}`,
        before.answers[LISTED.length + WATCHED.indexOf(key)],
      ];
      if (now?.status !== 200 || now.text !== content) await store.direct.put(`${BUCKET}/${key}`, content);
    }
    await client.send('POST', '_cache/purge', { query: { prefix: `${BUCKET}/` } });
    before = await look(client);
  }

  const faults: string[] = [];
  const counts = { sent: 0, changed: 0, hits: 0 };
  await restore();
  const requests = [...REGRESSIONS, ...fc.sample(oddRequest, { seed: SEED, numRuns: STEPS, unbiased: true })];
  const ids = Object.keys(RIGHTS);
  for (const [step, request] of requests.entries()) {
    const isRead = request.method === 'GET';
    // A key that may only read is tried every time, since a refusal costs nothing.
    for (const id of ['reader', step < REGRESSIONS.length ? 'full' : (ids[step % ids.length] as string)]) {
      const { access, prefixes } = RIGHTS[id] as (typeof RIGHTS)[string];
      const blame = (what: string) => faults.push(`Step ${step}, ${id}, ${JSON.stringify(request)}: ${what}`);
      const reached = store.requests('').length;
      const answer = await send(client.as(keyOf(id)), request, step);
      if (prefixes && OUTSIDE.test(answer.text)) blame('it was shown what lies outside its prefix');
      if (store.requests('').length === reached) continue;

      counts.sent++;
      if (isRead && id === 'reader') continue;
      const [atStore, atCache] = await Promise.all([look(store.direct), look(client)]);
      counts.hits += atCache.hits;
      const stale = atCache.seen.filter((line, i) => line !== atStore.seen[i]);
      if (stale.length > 0) blame(`the cache still has ${stale.map((line) => line.split(':')[0]).join(', ')}`);
      const keys = new Set([...before.objects.keys(), ...atStore.objects.keys()]);
      const changed = [...keys].filter((key) => before.objects.get(key) !== atStore.objects.get(key));
      const forbidden = changed.filter((key) => access === 'read' || (prefixes && !key.startsWith('in/')));
      if (forbidden.length > 0) blame(`it changed ${forbidden}`);
      const copied = atStore.seen.some((line) => line.startsWith('in/') && line.includes('bytes of out'));
      if (prefixes && copied) blame('it copied what lies outside its prefix');
      before = atStore;
      if (changed.length > 0) counts.changed++;
      if (changed.length > 0 || stale.length > 0) await restore();
    }
  }
  console.log(`${counts.sent} requests reached the store, and ${counts.changed} changed it`);
  expect(faults).toEqual([]);
  // Otherwise the run proved nothing.
  expect(counts.changed).toBeGreaterThan(STEPS / 30);
  expect(counts.hits).toBeGreaterThan(STEPS);
});
