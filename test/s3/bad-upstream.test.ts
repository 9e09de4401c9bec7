import { randomBytes } from 'node:crypto';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { filterHeaders, type Headers, joinHeaders } from '../../lib/http/message.ts';
import { KiB } from '../../lib/memory/bytes.ts';
import { digest, type RequestOptions } from '../rig/client.ts';
import { sample } from '../rig/long.ts';
import { type Interceptor, STORE_KEY, type Tapped } from '../rig/store.ts';
import { type System, systemForTest, useSystem } from '../rig/system.ts';

const ERROR = (code: string) => `<Error><Code>${code}</Code></Error>`;

/** Asks the store, and hands its answer to `spoil`. */
const spoiling =
  (spoil: (outgoing: Tapped['outgoing'], headers: Headers, body: Buffer) => unknown): Interceptor =>
  async ({ ask, outgoing }) => {
    const response: IncomingMessage = await ask();
    outgoing.statusCode = response.statusCode as number;
    spoil(outgoing, joinHeaders(response.rawHeaders), Buffer.concat(await response.toArray()));
  };
const half = (body: Buffer) => body.subarray(0, body.length >> 1);
const unsized = (headers: Headers) => filterHeaders(headers, (name) => name !== 'content-length');

const STALLS: Record<string, Interceptor> = {
  'stalls before its answer': () => {},
  'stalls within the body': spoiling((out, headers, body) => out.writeHead(out.statusCode, headers).write(half(body))),
};

const FAULTS: Record<string, Interceptor> = {
  'ignores Range': async ({ ask, pass, incoming }) =>
    pass(await ask(filterHeaders(joinHeaders(incoming.rawHeaders), (name) => name !== 'range'))),
  'resets at once': ({ incoming }) => incoming.socket.resetAndDestroy(),
  'resets within the body': spoiling((out, headers, body) =>
    out.writeHead(out.statusCode, headers).write(half(body), () => out.socket?.resetAndDestroy()),
  ),
  'closes after half the body': spoiling((out, headers, body) =>
    out.writeHead(out.statusCode, headers).write(half(body), () => out.socket?.end()),
  ),
  'closes within a chunked body': spoiling((out, headers, body) =>
    out.writeHead(out.statusCode, unsized(headers)).write(half(body), () => out.socket?.end()),
  ),
  'sends half of a range as if it were all': spoiling((out, headers, body) =>
    out.statusCode === 206
      ? out.writeHead(206, unsized(headers)).end(half(body))
      : out.writeHead(200, headers).end(body),
  ),
  'speaks no HTTP': ({ incoming }) => incoming.socket.end('SSH-2.0-OpenSSH\r\n'),
  'switches protocols': ({ incoming }) =>
    incoming.socket.write('HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: other\r\n\r\n'),
  'answers 503': ({ outgoing }) => outgoing.writeHead(503).end(ERROR('SlowDown')),
  'redirects to another region': ({ outgoing }) =>
    outgoing.writeHead(301, { 'x-amz-bucket-region': 'eu-west-1' }).end(ERROR('PermanentRedirect')),
};

const env = { CACHE_BLOCK_SIZE_BYTES: '64KiB', CACHE_NEGATIVE_TTL_SECONDS: '60' };

/** Reads a small object, one of two stripes and a range under a fault, each cold and with its head cached. */
async function expectNoHarm({ store, client, newName }: System, fault: Interceptor) {
  const reads = [{ size: 1000 }, { size: 600 * KiB }, { size: 200 * KiB, start: 70_000 }];
  const check = async ({ size, start }: (typeof reads)[number], headIsCached: boolean) => {
    const [name, body] = [newName(), randomBytes(size)];
    const options: RequestOptions = start ? { headers: { range: `bytes=${start}-` } } : {};
    await store.direct.put(name, body);
    if (headIsCached) await client.head(name);

    const heal = store.intercept(name, fault);
    const before = store.requests(name).length;
    // A response that has begun would otherwise try for seconds.
    const answer = await client.get(name, { ...options, signal: AbortSignal.timeout(500) }).catch(() => undefined);
    heal();
    // One request, and one more on a new connection or past the cache. Only a response that has begun may try again.
    const hasBegun = answer === undefined || answer.status < 300;
    expect(store.requests(name).length - before).toBeLessThanOrEqual(hasBegun ? 24 : 2);
    if (answer?.status === 200) expect(digest(answer.body)).toBe(digest(body));
    else if (answer?.status === 206) expect(digest(answer.body)).toBe(digest(body.subarray(start)));
    else if (answer) expect(answer.code).toBeOneOf(['ServiceUnavailable', 'SlowDown', 'PermanentRedirect']);

    // On a busy machine a short timeout can strike a healthy store too.
    const untilHit = () =>
      client.get(name, options).then(
        (next) => next.cache === 'HIT' && next,
        () => false as const,
      );
    const hit = await vi.waitUntil(untilHit, { timeout: 20_000, interval: 5 });
    expect(digest(hit.body)).toBe(digest(body.subarray(start)));
  };
  await Promise.all(reads.flatMap((read) => [check(read, false), check(read, true)]));
}

describe.each(
  sample([
    { entry: 'the HTTP server', mode: undefined },
    { entry: 'the streaming handler', mode: 'stream' },
    { entry: 'the buffered handler', mode: 'buffered' },
  ] as const),
)('through $entry, no wrong entry and no short answer come of a store that', ({ mode }) => {
  const system = useSystem({ mode, nodes: 0, env });
  const impatient = useSystem({ mode, nodes: 0, env: { ...env, UPSTREAM_TIMEOUT_SECONDS: '0.2' } });

  test.each(Object.entries(FAULTS))('%s', (_, fault) => system.warmPools().then(() => expectNoHarm(system, fault)));
  test.concurrent.each(Object.entries(STALLS))('%s', (_, stall) => expectNoHarm(impatient, stall));
});

describe('a store that', () => {
  const system = useSystem({ nodes: 1, env });
  beforeEach(() => system.warmPools());

  test('redirects or answers 503 is heard by the client, for reads and writes', async () => {
    for (const [fault, expected] of [
      ['answers 503', { status: 503, code: 'SlowDown' }],
      ['redirects to another region', { status: 301, headers: { 'x-amz-bucket-region': 'eu-west-1' } }],
    ] as const) {
      const name = system.newName();
      system.store.intercept(name, FAULTS[fault] as Interceptor);
      expect(await system.client.get(name)).toMatchObject(expected);
      expect(await system.client.put(name, Buffer.alloc(200 * KiB))).toMatchObject(expected);
      expect(system.store.requests(name)).toHaveLength(2);
    }
  });

  test('closes after its headers gives the client a 503, not a cut connection', async () => {
    const name = system.newName();
    system.store.intercept(name, ({ incoming }) =>
      incoming.socket.end('HTTP/1.1 200 OK\r\nETag: "e"\r\nContent-Length: 9\r\n\r\n'),
    );
    expect(await system.client.get(name)).toMatchObject({ status: 503, code: 'ServiceUnavailable' });
    expect(system.store.requests(name)).toHaveLength(1);
  });

  test('takes a write and resets before its answer leaves no old entry', async () => {
    const name = system.newName();
    await system.client.put(name, 'old');
    await system.client.get(name);
    system.store.intercept(
      `PUT /${name}`,
      spoiling((outgoing) => outgoing.socket?.resetAndDestroy()),
    );
    expect((await system.client.put(name, 'new')).status).toBe(503);
    expect((await system.client.get(name)).text).toBe('new');
    expect(system.store.requests(`PUT /${name}`)).toHaveLength(2);
  });
});

test('temporary credentials are renewed before they expire, with no failed request, though their source falters', async () => {
  let asked = 0;
  const source = createServer((_, response) => {
    if (++asked === 2) return void response.writeHead(500).end();
    const { accessKeyId: AccessKeyId, secretAccessKey: SecretAccessKey } = STORE_KEY;
    const [Token, minutes] = asked === 1 ? ['first', 2] : ['second', 60];
    const Expiration = new Date(Date.now() + minutes * 60_000).toISOString();
    response.end(JSON.stringify({ AccessKeyId, SecretAccessKey, Token, Expiration }));
  });
  await new Promise<void>((resolve) => source.listen(0, '127.0.0.1', resolve));
  for (const name of Object.keys(process.env).filter((name) => name.startsWith('AWS_'))) vi.stubEnv(name, undefined);
  for (const name of ['AWS_CONFIG_FILE', 'AWS_SHARED_CREDENTIALS_FILE']) vi.stubEnv(name, '/dev/null');
  vi.stubEnv('AWS_EC2_METADATA_DISABLED', 'true');
  vi.stubEnv('AWS_CONTAINER_CREDENTIALS_FULL_URI', `http://127.0.0.1:${(source.address() as AddressInfo).port}/`);
  onTestFinished(() => {
    vi.unstubAllEnvs();
    source.close();
  });

  const { client, store, bucket } = await systemForTest({
    nodes: 0,
    env: { UPSTREAM_ACCESS_KEY_ID: '', UPSTREAM_SECRET_ACCESS_KEY: '' },
  });
  const tokens = () => new Set(store.requests(bucket).map(({ headers }) => headers['x-amz-security-token']));
  const statuses = new Set<number>();
  await vi.waitUntil(async () => statuses.add((await client.get(bucket)).status) && tokens().has('second'), 20_000);
  expect([[...statuses], [...tokens()]]).toEqual([[200], ['first', 'second']]);
});
