// Stores and proxies whose answer depends on Accept-Encoding.
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { systemForTest } from '../rig/system.ts';

const PLAIN = Buffer.from('text '.repeat(100));
const ZIPPED = gzipSync(PLAIN);
const [ACCEPTING, NOT_ACCEPTING] = ['deflate, gzip', 'identity'];

const sized = (body: Buffer, headers = {}) => ({
  body,
  headers: { etag: '"1"', 'content-length': body.length, ...headers },
});
const unsized = (body: Buffer, headers = {}) => ({ body, headers: { etag: 'W/"1"', ...headers } });
const GZIP = { 'content-encoding': 'gzip' };
const LEFT_ALONE = { ...GZIP, 'cache-control': 'no-transform' };
type Form = { body: Buffer; headers: object };

/** Reads two objects in both ways, and returns what came back and how many requests the second object cost. */
async function readFrom(ifAccepted: Form, otherwise: Form) {
  const { client, store, bucket } = await systemForTest({ nodes: 0 });
  store.intercept(`/${bucket}/`, ({ headers, outgoing }) => {
    const form = headers['accept-encoding']?.includes('gzip') ? ifAccepted : otherwise;
    outgoing.writeHead(200, { ...form.headers }).end(form.body);
  });
  const answers: string[] = [];
  for (const key of ['first', 'second'])
    for (const accepted of [ACCEPTING, NOT_ACCEPTING]) {
      const { body, cache } = await client.get(`${bucket}/${key}`, { headers: { 'accept-encoding': accepted } });
      answers.push(`${body.equals(PLAIN) ? 'plain' : body.equals(ZIPPED) && 'zipped'} ${cache}`);
    }
  return { answers, requests: store.requests('/second').length };
}

test.each([
  ['says so', unsized(PLAIN)],
  ['shows no sign of it', sized(PLAIN)],
])('a store that unzips for some clients, and %s, gives each client its own answer', async (_, unzipped) => {
  const { answers } = await readFrom(sized(ZIPPED, GZIP), unzipped);
  expect(answers).toEqual(['zipped BYPASS', 'plain BYPASS', 'zipped BYPASS', 'plain BYPASS']);
});

test.each([
  ['a store that sends what it has', sized(ZIPPED, GZIP), sized(ZIPPED, GZIP), 'zipped'],
  ['a store that is told not to unzip', sized(ZIPPED, LEFT_ALONE), sized(ZIPPED, LEFT_ALONE), 'zipped'],
  ['a proxy that ignores no-transform', unsized(ZIPPED, LEFT_ALONE), sized(PLAIN), 'plain'],
  ['a proxy that zips as it sends', unsized(ZIPPED, GZIP), sized(PLAIN), 'plain'],
  ['a proxy that zips first', sized(ZIPPED, { ...GZIP, vary: 'Accept-Encoding' }), sized(PLAIN), 'plain'],
])('behind %s, the stored bytes are cached with one request', async (_, ifAccepted, otherwise, stored) => {
  const { answers, requests } = await readFrom(ifAccepted, otherwise);
  expect([answers, requests]).toEqual([['MISS', 'HIT', 'MISS', 'HIT'].map((cache) => `${stored} ${cache}`), 1]);
});

test('a dry run does not take the zipping of a proxy for a mismatch', async () => {
  const { client, store, newName, total } = await systemForTest({ nodes: 0, env: { CACHE_DRYRUN: 'true' } });
  const name = newName();
  store.intercept(name, ({ headers, outgoing }) => {
    const form = headers['accept-encoding'] ? unsized(ZIPPED, GZIP) : sized(PLAIN);
    outgoing.writeHead(200, form.headers).end(form.body);
  });
  for (const _ of [1, 2, 3]) await client.get(name, { headers: { 'accept-encoding': 'gzip' } });
  expect([total('cache.hit'), total('cache.mismatch')]).toEqual([2, 0]);
});
