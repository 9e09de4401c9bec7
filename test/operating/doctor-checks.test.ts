import { posix } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { examine } from '../../cli/operate/doctor/examine.ts';
import { CHECK_NAMES, type CheckName } from '../../cli/operate/doctor/names.ts';
import { SdkClient } from '../../cli/operate/sdk-client.ts';
import { Invalidator } from '../../front-end/events/invalidator.ts';
import { type HttpResponse, jsonResponse, writeBody } from '../../lib/http/message.ts';
import { collect } from '../../lib/memory/bytes.ts';
import { freePort } from '../../lib/net/address.ts';
import { parseQuery, splitName } from '../../lib/s3/target.ts';
import { CLIENT_KEY } from '../rig/client.ts';
import { STORE_KEY, startStore } from '../rig/store.ts';
import { useSystem } from '../rig/system.ts';
import { behind, type Meddler } from './operate.ts';

const system = useSystem({ nodes: 0 });

async function check(name: CheckName, url: string, { storeUrl = system.store.direct.url, timeoutMs = 20_000 } = {}) {
  const connect = (endpoint: string, key = CLIENT_KEY) =>
    new SdkClient({ endpoint: new URL(endpoint), region: 'us-east-1', key, timeoutMs });
  const prefix = { bucket: system.bucket, key: 'scratch/' };
  const { signal } = new AbortController();
  const subject = { cache: connect(url), store: connect(storeUrl, STORE_KEY), eventTimeoutMs: 200, signal };
  const { checks, ok, leftBehind } = await examine({ ...subject, prefix, only: [name] }, () => {});
  expect(leftBehind).toEqual([]);
  expect((await system.store.direct.get(system.bucket)).text).not.toContain('<Key>');
  expect(ok).toBe(checks[0].status !== 'fail');
  return checks[0];
}

const via = async (meddler: Meddler) => (await behind(meddler, system.handle)).url;
const configured = async (...args: Parameters<typeof system.addFrontEnd>) => (await system.addFrontEnd(...args)).url;

async function whole(response: HttpResponse) {
  const chunks: Buffer[] = [];
  await writeBody(response.body, async (chunk) => void chunks.push(chunk));
  return { ...response, body: Buffer.concat(chunks) };
}

/** The SDK names its operation in the query. */
const isForObject = ({ query }: { query: string }) => /^(x-id=GetObject)?$/.test(query);

/** Changes the responses to one method. */
const changing = (method: string, change: (response: HttpResponse & { body: Buffer }) => unknown) =>
  via(async (request, next) => {
    const response = await whole(await next(request));
    if (request.method === method && isForObject(request)) change(response);
    return response;
  });

async function storeRefusing(key: string) {
  const refusal = '<Error><Code>XMinioInvalidObjectName</Code></Error>';
  onTestFinished(system.store.intercept(key, ({ outgoing }) => outgoing.writeHead(400).end(refusal)));
  return system.url;
}

/** A CDN that keeps what it has seen of a URL. */
function cdn(serves: 'all' | 'unsigned' = 'all') {
  const kept = new Map<string, HttpResponse>();
  return via(async (request, next) => {
    if (request.method !== 'GET' || !isForObject(request)) return next(request);
    const url = `${request.path}?${request.query}`;
    if (!kept.has(url)) kept.set(url, await whole(await next(request)));
    return serves === 'unsigned' && request.headers.authorization ? next(request) : (kept.get(url) as HttpResponse);
  });
}

const limitedTo = (bytes: number) =>
  via(async (request, next) =>
    Number(request.headers['content-length']) > bytes ? jsonResponse(413, {}) : next(request),
  );

function renameLength({ headers }: HttpResponse) {
  headers['x-amzn-remapped-content-length'] = headers['content-length'];
  delete headers['content-length'];
}

type Fault = [fault: string, endpoint: () => Promise<string>, detail: RegExp, timeoutMs?: number];

const FAULTS: Record<CheckName, Fault> = {
  signing: ['a CDN serves anybody', cdn, /wrong signature got 200/],
  fleet: [
    'a node is down',
    async () => {
      // Writes would fail as well, but this check makes none.
      return configured({ FLEET_NODES: `127.0.0.1:${await freePort()}` });
    },
    /cannot be reached/,
  ],
  hits: ['the cache is off', () => configured({ CACHE_ENABLED: 'false' }), /CACHE_ENABLED is false/],
  'read-after-write': ['a CDN keeps old versions', cdn, /first read after write 2/],
  ranges: [
    'a proxy turns 206 into 200',
    () => changing('GET', (it) => Object.assign(it, { status: 200 })),
    /0-99 got 200/,
  ],
  'odd-keys': [
    'a proxy tidies paths',
    () => via((request, next) => next({ ...request, path: posix.normalize(request.path) })),
    /work: "a\/\/b" \(SignatureDoesNotMatch\), "a\/.\/b" \(\w+\), "a\/x\/..\/b" \(\w+\)$/,
  ],
  query: [
    'a proxy decodes the query',
    () => via((request, next) => next({ ...request, query: request.query.replaceAll('%2B', '+') })),
    /SignatureDoesNotMatch/,
  ],
  headers: [
    'a proxy drops Content-Encoding',
    () => changing('GET', ({ headers }) => delete headers['content-encoding']),
    /changed: content-encoding$/,
  ],
  'text-bodies': ['a proxy converts text', () => changing('GET', ({ body }) => body.fill('?', 3, 4)), /other bytes/],
  'empty-replies': [
    'a 304 hangs',
    () => via((request, next) => (request.headers['if-none-match'] ? new Promise(() => {}) : next(request))),
    /If-None-Match: No answer .* more than 1 s/,
    1000,
  ],
  'content-length': ['Lambda renames it on HEAD', () => changing('HEAD', renameLength), /HEAD gives nothing.*renames/],
  streaming: [
    'a response ends early',
    () =>
      changing('GET', (response) => {
        renameLength(response);
        response.body = response.body.subarray(0, 1000);
      }),
    /1000 bytes instead of 3145728/,
  ],
  'largest-upload': ['a proxy takes 1 MiB', () => limitedTo(1 << 20), /of 1 MiB is taken, and one of 1.1 MiB is not/],
  'large-download': ['the Lambda URL is buffered', () => configured({}, 'buffered'), /EntityTooLarge/],
  events: ['none arrive', async () => system.url, /did not show within 200 ms/],
};

describe.each(CHECK_NAMES)('%s', (name) => {
  const [fault, endpoint, detail, timeoutMs] = FAULTS[name];

  it(`fails when ${fault}`, async () => {
    expect(await check(name, await endpoint(), { timeoutMs })).toEqual({
      name,
      status: 'fail',
      detail: expect.stringMatching(detail),
      advice: expect.stringMatching(/\w/),
    });
  });
});

it.each<[CheckName, ...Fault]>([
  [
    'ranges',
    'a proxy drops Range, which the SDK signs',
    () => via(({ headers: { range: _, ...headers }, ...request }, next) => next({ ...request, headers })),
    /SignatureDoesNotMatch/,
  ],
  [
    'hits',
    'the bytes are right and their checksum is not',
    () => changing('GET', ({ headers }) => Object.assign(headers, { 'x-amz-checksum-crc32': 'AAAAAA==' })),
    /refused by the AWS SDK: Checksum mismatch/,
  ],
  ['signing', 'a CDN serves what it has to those with no signature', () => cdn('unsigned'), /no signature got 200/],
])('%s fails when %s', async (name, _, endpoint, detail) => {
  expect(await check(name, await endpoint())).toMatchObject({ status: 'fail', detail: expect.stringMatching(detail) });
});

it.each<[CheckName, string, () => Promise<string>]>([
  ['hits', 'a dry run', () => configured({ CACHE_DRYRUN: 'true' })],
  ['text-bodies', 'text that a Lambda URL damages and the cache refuses', () => configured({}, 'buffered')],
  ['odd-keys', 'keys that the store itself refuses, as MinIO does', () => storeRefusing('a//b')],
  ['content-length', 'a length that only GET lacks', () => changing('GET', renameLength)],
  ['largest-upload', "Lambda's own limit", () => limitedTo(4_700_000)],
])('%s only warns of %s', async (name, _, endpoint) => {
  expect(await check(name, await endpoint())).toMatchObject({ status: 'warn' });
});

it.each<[CheckName, string, Meddler]>([
  ['odd-keys', 'tidies paths', (request, next) => next({ ...request, path: posix.normalize(request.path) })],
  [
    'ranges',
    'answers with 200',
    (request, next) => next(request).then((it) => (it.status === 206 ? { ...it, status: 200 } : it)),
  ],
])('%s names a store that %s', async (name, _, meddler) => {
  const relay = async ({ method, path, query, headers, body }) => {
    const request = { method, ...splitName(decodeURIComponent(path.slice(1))), params: parseQuery(query), body };
    const kept = Object.entries(headers).filter(([header]) => /^(range|content-length|if-match)$/.test(header));
    const answer = await system.context.upstream.send({
      ...request,
      headers: Object.fromEntries(kept),
      isRelayed: true,
    });
    return { ...answer, body: await collect(answer.body, Infinity, Error) };
  };
  const store = await behind(meddler, relay);
  const finding = await check(name, await configured({ UPSTREAM_ENDPOINT: store.url }));
  expect(finding).toMatchObject({ status: 'fail', detail: expect.stringMatching(/^The store/) });
  expect(finding.advice).toMatch(/fault of the store/);
});

it('events passes once the event of a write around the cache arrives', async () => {
  const invalidator = new Invalidator(system.view, system.context);
  const store = await behind(
    async (request, next) => {
      const response = await next(request);
      const key = request.path.slice(`/${system.bucket}/`.length);
      const record = { eventName: 'ObjectCreated:Put', s3: { bucket: { name: system.bucket }, object: { key } } };
      if (request.method === 'PUT') setTimeout(() => invalidator.invalidate([{ Records: [record] }]), 20);
      return response;
    },
    (await system.addFrontEnd({ CLIENT_KEYS: JSON.stringify([{ ...STORE_KEY, access: 'admin' }]) })).handle,
  );
  expect(await check('events', system.url, { storeUrl: store.url })).toMatchObject({ status: 'pass' });
});

it('writes nothing to a store that is not the one behind the cache', async () => {
  const other = await startStore();
  const finding = await check('events', system.url, { storeUrl: other.env.UPSTREAM_ENDPOINT });
  await other.close();
  expect(finding).toMatchObject({ status: 'fail', advice: expect.stringContaining('--store') });
  expect(other.requests('').map(({ method }) => method)).toEqual(['GET']);
});
