// How the cache finds its store and signs for it, when keys change, clocks differ and the bucket belongs in the host.
import { readFileSync, writeFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { probe } from '../../cli/servers/probe.ts';
import type { HttpHandler } from '../../lib/http/message.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { Verifier } from '../../lib/s3/auth/verifier.ts';
import { errorResponse } from '../../lib/s3/errors.ts';
import { listen } from '../../lib/s3/server.ts';
import { locate, parseQuery } from '../../lib/s3/target.ts';
import { RenewedKey } from '../../lib/settings/renewed-key.ts';
import { RawClient } from '../rig/client.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { resolveTestNames } from '../rig/names.ts';
import { refuse, STORE_KEY } from '../rig/store.ts';
import { useSystem } from '../rig/system.ts';

const system = useSystem({ nodes: 0 });
const MINUTE = 60_000;

/** A store that checks each signature, and whose every object holds its own name. */
async function checkingStore({ aheadMs = 0 } = {}) {
  const store = { keys: [STORE_KEY], seen: [] as string[], port: 0, url: '' };
  const now = () => Date.now() + aheadMs;
  const handler: HttpHandler = async (request) => {
    const date = new Date(now()).toUTCString();
    store.seen.push(`${request.method} ${request.headers.host?.replace(/:\d+$/, '')}${request.path}`);
    try {
      new Verifier(store.keys, { now }).verify(request, parseQuery(request.query));
    } catch (error) {
      const refusal = errorResponse(error, request.method);
      return { ...refusal, headers: { ...refusal.headers, date } };
    }
    for await (const _ of request.body ?? []);
    const { bucket, key } = locate(request, ['store.test']);
    const body = Buffer.from(`${bucket}/${key}`);
    const headers = { date, etag: '"1"', 'content-type': 'application/xml', 'content-length': String(body.length) };
    return { status: 200, headers, body: request.method === 'HEAD' ? undefined : body };
  };
  const server = await listen(handler, { address: { host: '127.0.0.1', port: 0 } });
  onTestFinished(() => server.close());
  return Object.assign(store, { port: server.address.port, url: server.url });
}

describe("the process's AWS identity", () => {
  function withProfile(text: string) {
    const file = join(temporaryFolder(), 'credentials');
    const write = (profile: string) => writeFileSync(file, `[default]\n${profile}\n`);
    for (const name of Object.keys(process.env).filter((it) => it.startsWith('AWS_'))) vi.stubEnv(name, undefined);
    vi.stubEnv('AWS_EC2_METADATA_DISABLED', 'true');
    vi.stubEnv('AWS_CONFIG_FILE', '/dev/null');
    vi.stubEnv('AWS_SHARED_CREDENTIALS_FILE', file);
    onTestFinished(() => void vi.unstubAllEnvs());
    write(text);
    return write;
  }
  const key = (accessKeyId: string) => ({ accessKeyId, secretAccessKey: 'secret' });
  const profileOf = (id: string) => `aws_access_key_id = ${id}\naws_secret_access_key = secret`;
  const before = (UPSTREAM_ENDPOINT: string) =>
    system.addFrontEnd({ UPSTREAM_ENDPOINT, UPSTREAM_ACCESS_KEY_ID: '', UPSTREAM_SECRET_ACCESS_KEY: '' });

  test('is read again when the store refuses it, and no read fails', async () => {
    const [write, store] = [withProfile(profileOf('old')), await checkingStore()];
    store.keys = [key('old')];
    const { client } = await before(store.url);
    expect((await client.get('b/first')).cache).toBe('MISS');
    write(profileOf('new'));
    store.keys = [key('new')];
    expect(await client.head('b/second')).toMatchObject({ status: 200, cache: 'MISS' });

    store.keys = [];
    expect((await client.get('b/third')).code).toBe('InvalidAccessKeyId');
    const { advice } = system.logs.findLast(({ code, advice }) => code === 'InvalidAccessKeyId' && advice) ?? {};
    expect(advice).toContain("Check the process's AWS identity");
  });

  test('is not sought for every request while its provider fails', async () => {
    const runs = join(temporaryFolder(), 'runs');
    withProfile(`credential_process = printf x >>${runs} && false`);
    const { client } = await before((await checkingStore()).url);
    vi.useFakeTimers({ toFake: ['Date'] });
    onTestFinished(() => void vi.useRealTimers());
    const runsAfter = async (reads: number) => {
      for (let i = 0; i < reads; i++) expect((await client.get(`b/${i}`)).status).toBe(503);
      return readFileSync(runs).length;
    };
    expect(await runsAfter(1)).toBe(await runsAfter(10));
  });
});

describe('a key that may change', () => {
  /** The seconds at which the source is asked, if there is a request every 100 ms. */
  async function searchesIn(seconds: number, source: () => Promise<object>, isRefused = false) {
    vi.useFakeTimers({ toFake: ['Date'], now: 0 });
    onTestFinished(() => void vi.useRealTimers());
    const times: number[] = [];
    const ask = () => {
      times.push(Date.now() / 1000);
      return source();
    };
    const renewed = new RenewedKey(ask, 50_000, () => {});
    for (let ms = 0; ms <= seconds * 1000; ms += 100) {
      vi.setSystemTime(ms);
      const key = await renewed.get().catch(() => undefined);
      if (isRefused) await renewed.get(key);
      for (let turn = 0; turn < 3; turn++) await undefined;
    }
    return times;
  }
  const lasting = (ms: number) => async () => ({ ...STORE_KEY, expiration: new Date(Date.now() + ms) });

  test.each([
    ['fails', () => Promise.reject(new Error('Down')), false],
    ['gives keys that are about to expire', lasting(MINUTE), false],
    ['gives keys that the store refuses', lasting(60 * MINUTE), true],
  ])('is sought ever less often from a source that %s, but every 30 s', async (_, source, isRefused) => {
    const times = await searchesIn(100, source, isRefused);
    expect([times.length, Math.round((times.at(-1) as number) - (times.at(-2) as number))]).toEqual([11, 30]);
  });

  test('is sought five minutes before it expires, or else once in each period', async () => {
    expect(await searchesIn(100, lasting(6 * MINUTE))).toEqual([0, 60]);
    expect(await searchesIn(100, async () => STORE_KEY)).toEqual([0, 50, 100]);
  });
});

test.each([
  [20, '20 minutes slow'],
  [-600, '600 minutes fast'],
])("with a store whose clock is %i minutes ahead, requests are signed by the store's time", async (minutes, clock) => {
  const store = await checkingStore({ aheadMs: minutes * MINUTE });
  const { client, settings } = await system.addFrontEnd({ UPSTREAM_ENDPOINT: store.url });
  expect(await client.head('b/a')).toMatchObject({ status: 200, cache: 'MISS' });
  expect((await client.put('b/b', Buffer.alloc(MiB))).status).toBe(200);
  expect(store.seen).toHaveLength(3);
  expect(system.logs).toContainEqual(expect.objectContaining({ level: 'warn', clock }));
  expect(await probe(settings)).toMatchObject([{ verdict: 'good' }, { verdict: 'doubtful', fields: { clock } }]);
});

describe('UPSTREAM_VIRTUAL_HOSTS', () => {
  test('names the bucket in the host, unless the host would name another', async () => {
    const [store, lookedUp] = [await checkingStore(), resolveTestNames()];
    const endpoint = `http://store.test:${store.port}`;
    const UPSTREAM_ROUTES = JSON.stringify([
      { buckets: ['routed'], endpoint, virtualHosts: true, ...STORE_KEY },
      { buckets: ['plain'], endpoint, ...STORE_KEY },
    ]);
    const env = { UPSTREAM_ENDPOINT: endpoint, UPSTREAM_VIRTUAL_HOSTS: 'true', UPSTREAM_ROUTES };
    const { client } = await system.addFrontEnd(env);
    const expected = {
      'photos/a b/c': 'photos.store.test/a%20b/c',
      'photos//a': 'photos.store.test//a',
      'photos/': 'photos.store.test/',
      'with.dots/a': 'with.dots.store.test/a',
      'Photos/a': 'store.test/Photos/a',
      'photos./a': 'store.test/photos./a',
      'routed/a': 'routed.store.test/a',
      'plain/a': 'store.test/plain/a',
    };
    for (const [name, url] of Object.entries(expected))
      expect([(await client.get(name)).text, store.seen.at(-1)]).toEqual([name, `GET ${url}`]);
    expect(lookedUp).toContain('photos.store.test');
  });

  test('is what the log advises when the store refuses a bucket in the path', async () => {
    const { client } = await system.addFrontEnd();
    const name = system.newName();
    system.store.intercept(name, refuse(403, 'SecondLevelDomainForbidden'));
    expect((await client.get(name)).status).toBe(403);
    expect(system.logs).toContainEqual(
      expect.objectContaining({ advice: expect.stringContaining('Set UPSTREAM_VIRTUAL_HOSTS') }),
    );
  });
});

test("the store is reached if any of its name's addresses answers", async () => {
  const UPSTREAM_ENDPOINT = `http://store.test:${(await checkingStore()).port}`;
  resolveTestNames(['::1', '127.0.0.1']);
  const { client } = await system.addFrontEnd({ UPSTREAM_ENDPOINT });
  expect(await client.get('b/a')).toMatchObject({ text: 'b/a', cache: 'MISS' });
});

test('an address with no host listens on IPv4 and IPv6', async ({ skip }) => {
  const own = Object.values(networkInterfaces()).flat();
  skip(!own.some((it) => it?.address === '::1'), 'This machine has no IPv6');
  const { port } = new URL((await system.addFrontEnd({ LISTEN_ADDR: ':0' })).url);
  expect((await new RawClient(`http://127.0.0.1:${port}`).head(system.bucket)).status).toBe(200);
  expect((await fetch(`http://[::1]:${port}/_cache/health`)).status).toBe(200);
});
