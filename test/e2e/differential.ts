import { createCipheriv } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { filterHeaders } from '../../lib/http/message.ts';
import { KiB } from '../../lib/memory/bytes.ts';
import {
  type Answer,
  digest,
  encode,
  putCors,
  type RawClient,
  type RequestOptions,
  uniqueName,
} from '../rig/client.ts';
import { needs, storeLacks } from '../rig/stores.ts';
import { ENTRY_POINTS, useSystem } from '../rig/system.ts';

const BLOCK = 64 * KiB;
const STRIPE = 8 * BLOCK;
const SEED = Number(process.env.TEST_SEED ?? 1);
const STEPS = Number(process.env.TEST_STEPS ?? 90);

const ALLOWED_ORIGIN = 'https://app.test';

const key = fc.constantFrom('a b+c:d', 'é/../%2F//日');
const tidied = (step: unknown) => JSON.parse(JSON.stringify(step).replaceAll('/../%2F//', '/%2F/'));
const edge = fc
  .tuple(fc.constantFrom(1, 600, BLOCK, 2 * BLOCK, STRIPE, STRIPE + BLOCK), fc.integer({ min: -1, max: 1 }))
  .map(([offset, shift]) => offset + shift);
const sometimes = <T>(arbitrary: fc.Arbitrary<T>) =>
  fc.oneof({ weight: 3, arbitrary: fc.constant(undefined) }, { weight: 1, arbitrary });

const range = fc.oneof(
  fc.tuple(edge, edge).map(([a, b]) => `bytes=${Math.min(a, b)}-${Math.max(a, b)}`),
  edge.chain((at) => fc.constantFrom(`bytes=${at}-`, `bytes=-${at}`, `bytes=0-${at}`)),
  fc.constantFrom('bytes=0-0', 'bytes=0-', 'bytes=-1', 'bytes=0-1,5-6', 'bytes=9-2', 'lines=1-2'),
);
/** Capitals stand for what the object has when it is read. */
const etag = fc.constantFrom('"ETAG"', '"ETAG"', 'ETAG', '"other"', '*', '"other", "ETAG"', 'W/"ETAG"');
const date = fc.constantFrom('MODIFIED', 'Sat, 01 Jan 2000 00:00:00 GMT', 'Fri, 01 Jan 2100 00:00:00 GMT', 'soon');
const conditions = fc.oneof(
  fc.constant({}),
  fc.record({ 'if-none-match': etag, 'if-modified-since': date }, { requiredKeys: [] }),
  fc.record({ 'if-match': etag, 'if-unmodified-since': date }, { requiredKeys: [] }),
);
/** Which of the key's versions so far. */
const version = sometimes(fc.nat());

const read = fc.record({
  kind: fc.constantFrom('GET', 'GET', 'GET', 'HEAD'),
  key,
  version,
  range: fc.option(range, { nil: undefined, freq: 2 }),
  conditions,
  checksums: fc.boolean(),
  type: sometimes(fc.constant('text/x-override')),
  origin: sometimes(fc.constantFrom(ALLOWED_ORIGIN, ALLOWED_ORIGIN, 'https://other.test')),
  part: fc.oneof(
    { weight: 7, arbitrary: fc.constant(undefined) },
    { weight: 1, arbitrary: fc.constantFrom('1', '1', '2') },
  ),
  payer: sometimes(fc.constant('requester')),
});
const list = fc.record({
  kind: fc.constant('list'),
  query: fc.constantFrom(
    {},
    { 'list-type': '2', prefix: 'a b', 'encoding-type': 'url' },
    { 'list-type': '2', 'max-keys': '1', delimiter: '/' },
    { prefix: 'é/', marker: 'b' },
    { versions: '' },
  ),
  origin: sometimes(fc.constant(ALLOWED_ORIGIN)),
});
const write = fc.oneof(
  { weight: 5, arbitrary: fc.record({ kind: fc.constantFrom('put', 'put', 'multipart'), key, size: edge }) },
  { weight: 2, arbitrary: fc.record({ kind: fc.constant('copy'), key, from: key }) },
  { weight: 1, arbitrary: fc.record({ kind: fc.constant('delete'), key, version }) },
);
const step = fc.oneof({ weight: 3, arbitrary: read }, { weight: 1, arbitrary: write }, { weight: 1, arbitrary: list });
type ValueOf<Arbitrary> = Arbitrary extends fc.Arbitrary<infer Value> ? Value : never;

/** Bytes that differ at every offset and in every step, and are the same in every run. */
const bytesFor = (step: number, size: number) =>
  createCipheriv('aes-128-ctr', Buffer.from(String(step).padStart(16)), Buffer.alloc(16)).update(Buffer.alloc(size));

const PER_EXCHANGE =
  /^(date|connection|keep-alive|transfer-encoding|x-cache|cache-status|x-amz-request-id|x-amz-id-2|x-ratelimit-.*)$/;

function comparable({ status, headers, body, code }: Answer, isSandbox: boolean) {
  // The cache words its 304 as AWS does, and so does the sandbox. Ceph leaves the ETag out.
  if (status === 304 && !isSandbox) return { status, body: String(body) };
  // A Function URL may hang on an answer with no body, so the Lambda handler gives it one.
  if (status === 412 && storeLacks('a document for 412')) return { status };
  // An error document holds the id of its request, whose length varies.
  const failed = status >= 400;
  // MinIO sends Vary twice, and a repeated header may be joined with a space or without.
  if (headers.vary) headers.vary = headers.vary.replaceAll(', ', ',');
  // A HEAD can get the 404 of a GET, and MinIO gives the two other headers.
  if (status === 404 && headers.server === 'MinIO') return { status, code };
  const mayBeChunked = failed || body.toString('latin1', 0, 5) === '<?xml';
  return {
    status: headers['content-range'] && status === 200 && storeLacks('status 206') ? 206 : status,
    headers: filterHeaders(headers, (name) => !PER_EXCHANGE.test(name) && !(mayBeChunked && name === 'content-length')),
    body: failed ? String(body).replace(/<(RequestId|HostId)>[^<]*/g, '') : digest(body),
  };
}

/** Where it does not, the cache judges them as S3 does. */
function storeJudges(conditions: Record<string, string | undefined>, versionId: string | undefined) {
  const isLenient = conditions['if-none-match'] === 'ETAG' || conditions['if-modified-since'] === 'MODIFIED';
  if (isLenient && storeLacks('304 for an unquoted ETag or the same date')) return false;
  return !(versionId && storeLacks('conditions on a version'));
}

const ON_DISK = { disk: '16MiB', env: { CACHE_MAX_SIZE_BYTES: '16KiB', CACHE_LOCAL_SIZE_BYTES: '0' } };
export const SETUPS = [
  ...ENTRY_POINTS,
  { entry: 'nodes that have a disk and next to no memory', ...ON_DISK },
  { entry: 'a lone server of that kind', nodes: 0, ...ON_DISK },
];

/** Declares the tests of one setup. */
export function compareWithTheStore(setup: (typeof SETUPS)[number]) {
  const buckets = [uniqueName('plain'), uniqueName('versioned')];
  const CACHE_RULES = JSON.stringify(buckets.map((prefix) => ({ prefix, listSeconds: 600 })));
  const env = { CACHE_RULES, CACHE_BLOCK_SIZE_BYTES: String(BLOCK), CACHE_NEGATIVE_TTL_SECONDS: '60', ...setup.env };
  const system = useSystem({ ...setup, env });

  test.for([false, true])(
    "random reads, cold and warm, equal the store's own (versioned: %s)",
    async (versioned, { skip }) => {
      if (versioned) needs({ skip }, 'versioning');
      const { client, store } = system;
      const bucket = await store.createBucket({ versioned, name: buckets[Number(versioned)] });
      if (!storeLacks('bucket CORS')) await putCors(client, bucket, ALLOWED_ORIGIN);
      const versions = new Map<string, string[]>();
      const outcomes = new Set<string>();

      function versionQuery(key: string, index: number | undefined): Record<string, string> {
        const known = versions.get(key) ?? [];
        const versionId = index === undefined ? undefined : known[index % known.length];
        return versionId ? { versionId } : {};
      }

      async function change(step: ValueOf<typeof write>, i: number) {
        const name = `${bucket}/${step.key}`;
        const headers = { 'x-amz-meta-step': String(i), 'content-type': `application/x-${i}` };
        if (step.kind === 'delete') return client.delete(name, { query: versionQuery(step.key, step.version) });
        if (step.kind === 'copy') {
          const source = {
            'x-amz-copy-source': `${bucket}/${encode(step.from)}`,
            'x-amz-metadata-directive': 'REPLACE',
          };
          return client.put(name, '', { headers: { ...headers, ...source } });
        }
        if (step.kind === 'put') return client.put(name, bytesFor(i, step.size), { headers });
        const created = await client.send('POST', name, { query: { uploads: '' }, headers });
        const uploadId = /<UploadId>(.*)<\/UploadId>/.exec(created.text)?.[1] as string;
        const part = await client.put(name, bytesFor(i, step.size), { query: { uploadId, partNumber: '1' } });
        const body = `<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>${part.headers.etag}</ETag></Part></CompleteMultipartUpload>`;
        return client.send('POST', name, { query: { uploadId }, body });
      }

      async function compare(step: ValueOf<typeof read>, i: number) {
        const name = `${bucket}/${step.key}`;
        const query = versionQuery(step.key, step.version);
        const { etag = '"none"', 'last-modified': modified = 'never' } = (await store.direct.head(name, { query }))
          .headers;
        const asked = {
          ...(storeJudges(step.conditions, query.versionId) && step.conditions),
          range: step.range,
          'x-amz-checksum-mode': step.checksums && 'ENABLED',
          origin: step.origin,
          'x-amz-request-payer': step.payer,
        };
        const headers = Object.entries(asked).flatMap(([header, value]) =>
          value ? [[header, value.replace('ETAG', etag.slice(1, -1)).replace('MODIFIED', modified)]] : [],
        );
        // Where the store ignores an override, the cache applies it as S3 does.
        const overrides = step.kind === 'GET' && !step.range && !step.part ? 'a whole GET' : 'a HEAD or a range';
        if (step.type && !storeLacks(`overrides on ${overrides}`)) query['response-content-type'] = step.type;
        if (step.part) query.partNumber = step.part;
        await expectSame(step.kind, name, { query, headers: Object.fromEntries(headers) }, step, i);
      }

      async function expectSame(method: string, name: string, given: RequestOptions, step: object, i: number) {
        const options = { ...given, signal: AbortSignal.timeout(20_000) };
        const where = (who: string) => `step ${i}, ${who}: ${JSON.stringify(step)}`;
        const ask = (from: RawClient, who: string) =>
          from.send(method, name, options).catch((cause) => Promise.reject(new Error(where(who), { cause })));
        const expected = comparable(await ask(store.direct, 'the store'), store.isSandbox);
        for (const attempt of ['first time', 'second time']) {
          const answer = await ask(client, attempt);
          expect(comparable(answer, store.isSandbox), where(attempt)).toEqual(expected);
          outcomes.add(`${name === bucket ? 'listing' : answer.status} ${answer.cache}`);
          if (answer.headers['access-control-allow-origin']) outcomes.add(`CORS ${answer.cache}`);
        }
      }

      const seed = SEED * 4 + Number(versioned) * 2 + (SETUPS.indexOf(setup) % 2);
      const steps = fc.sample(step, { seed, numRuns: STEPS, unbiased: true });
      for (const [i, next] of (storeLacks('untidy object keys') ? steps.map(tidied) : steps).entries()) {
        if ('conditions' in next) await compare(next, i);
        else if (next.kind === 'list')
          await expectSame(
            'GET',
            bucket,
            { query: next.query, headers: next.origin ? { origin: next.origin } : {} },
            next,
            i,
          );
        else {
          const versionId = (await change(next, i)).headers['x-amz-version-id'];
          if (versionId) versions.set(next.key, [...(versions.get(next.key) ?? []), versionId]);
        }
      }
      const ofRanges = storeLacks('status 206') ? [] : ['206 HIT'];
      expect([...outcomes]).toEqual(
        expect.arrayContaining(['200 MISS', '200 HIT', 'CORS HIT', 'listing HIT', ...ofRanges]),
      );
      expect(system.total('cache.disk_read_bytes') > 0).toBe('disk' in setup);
    },
  );
}
