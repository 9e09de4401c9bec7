import { generateKeyPairSync } from 'node:crypto';
import { renameSync, writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { writeCertificate } from '../rig/certificate.ts';
import { spawnServe } from '../rig/cli.ts';
import { RawClient } from '../rig/client.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { IS_LONG, sample } from '../rig/long.ts';
import { gate, STORE_KEY, startStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';
import { scrape } from './processes.ts';

const PATIENCE = { timeout: 20_000 };

test.each(sample(['2', '1']))(
  'with %s workers, SIGHUP brings new keys, and loses no request and no entry',
  async (WORKER_THREADS) => {
    const store = await startStore();
    onTestFinished(() => store.close());
    const [name, file] = [`${await store.createBucket()}/object`, join(temporaryFolder(), 'cache.env')];
    await Promise.all([store.direct.put(name, 'text'), store.direct.put(`${name}-slow`, 'slow')]);
    const save = (id: string, more = '') =>
      writeFileSync(file, `CLIENT_ACCESS_KEY_ID=${id}\nCLIENT_SECRET_ACCESS_KEY=secret\nLOG_LEVEL=silent\n${more}`);
    const storeKey = (secret: string) => `UPSTREAM_SECRET_ACCESS_KEY=${secret}\n`;
    save('old', storeKey(STORE_KEY.secretAccessKey));
    const { UPSTREAM_SECRET_ACCESS_KEY: _, ...env } = store.env;
    const server = await spawnServe({ ...env, WORKER_THREADS, LOG_LEVEL: 'info' }, ['--config', file]);
    onTestFinished(() => void server.child.kill('SIGKILL'));
    const as = (accessKeyId: string) => new RawClient(server.url, { accessKeyId, secretAccessKey: 'secret' });
    const outcomes = async (id: string, object = name) => {
      const answers = await Promise.all(Array.from({ length: 8 }, () => as(id).get(object)));
      return [...new Set(answers.map(({ code, cache }) => code ?? cache))];
    };
    await as('old').get(name);
    const resumed = gate();
    store.intercept('-slow', ({ pass }) => resumed.opened.then(() => pass()));
    const inFlight = as('old').get(`${name}-slow`);
    await expect.poll(() => store.requests('-slow').length, PATIENCE).toBeGreaterThan(0);

    save('new', `${storeKey('rotated')}MAX_REQUESTS=5`);
    server.child.kill('SIGHUP');
    await server.printed(/"settings":\["MAX_REQUESTS"\].*need a restart/);
    await expect.poll(() => outcomes('old'), PATIENCE).toEqual(['InvalidAccessKeyId']);
    await expect.poll(() => outcomes('new'), PATIENCE).toEqual(['HIT']);
    await expect.poll(() => outcomes('new', `${name}-other`), PATIENCE).toEqual(['SignatureDoesNotMatch']);
    resumed.open();
    expect((await inFlight).text).toBe('slow');

    save('broken', `${storeKey('rotated')}CLIENT_KEYS=[{`);
    server.child.kill('SIGHUP');
    await server.printed(/CLIENT_KEYS must be valid JSON.*the last good ones stay in use/);
    expect([await outcomes('new'), await outcomes('broken')]).toEqual([['HIT'], ['InvalidAccessKeyId']]);
  },
);

test.each(sample(['1', '2']))('with %s workers, SIGHUP brings rules, a budget and logs', async (WORKER_THREADS) => {
  const store = await startStore();
  onTestFinished(() => store.close());
  const [bucket, file] = [await store.createBucket(), join(temporaryFolder(), 'cache.env')];
  await Promise.all(['kept', 'uncached'].map((key) => store.direct.put(`${bucket}/${key}`, 'text')));
  writeFileSync(file, 'CACHE_MAX_SIZE_BYTES=64MiB');
  const admin = { ADMIN_ADDR: '127.0.0.1:0', ADMIN_SHOW_NAMES: 'true' };
  const server = await spawnServe({ ...store.env, ...CLIENT_ENV, ...admin, WORKER_THREADS }, ['--config', file]);
  onTestFinished(() => void server.child.kill('SIGKILL'));
  const client = new RawClient(server.url);
  const state = async () => {
    const { nodes } = JSON.parse((await client.get('_cache/stats')).text);
    const budget = nodes.reduce((sum, { stats }) => sum + stats.maxSizeBytes, 0) / 2 ** 20;
    return [budget, (await client.get(`${bucket}/kept`)).cache, (await client.get(`${bucket}/uncached`)).cache];
  };
  const reload = (reserve: string) => {
    const rules = [
      { prefix: `${bucket}/uncached`, cache: false },
      { prefix: bucket, reservedBytes: reserve },
    ];
    const rest = 'CACHE_MAX_SIZE_BYTES=128MiB\nCACHE_LOCAL_SIZE_BYTES=0\nACCESS_LOG=on\nLOG_LEVEL=debug';
    writeFileSync(file, `CACHE_RULES=${JSON.stringify(rules)}\n${rest}`);
    server.child.kill('SIGHUP');
  };
  const [budget] = await state();

  reload('129MiB');
  await server.printed(/CACHE_RULES reserve 135266304 bytes.*the last good ones stay in use/);
  expect(await state()).toEqual([budget, 'HIT', 'HIT']);
  expect(server.output.stdout).not.toContain('"msg":"Request"');

  reload('100MiB');
  await expect.poll(state, PATIENCE).toEqual([128, 'HIT', 'BYPASS']);
  await client.as({ accessKeyId: 'nobody', secretAccessKey: 'secret' }).get(`${bucket}/kept`);
  await server.printed(/"level":"debug".*Refused a request/);
  await server.printed(/"operation":"GetObject".*"msg":"Request"/);
  expect(store.requests(`GET /${bucket}/kept`)).toHaveLength(1);
  const [, adminUrl] = await server.printed(/"url":"([^"]+)","msg":"The admin port/);
  expect((await scrape(adminUrl))[`s3_cache_cache_rule_size_bytes{rule="${bucket}/",tier="memory"}`]).toBeGreaterThan(
    0,
  );
});

test.runIf(IS_LONG)('a certificate that is replaced is used without a signal, and half of one is not', async () => {
  const [first, second] = [writeCertificate(temporaryFolder()), writeCertificate(temporaryFolder())];
  const server = await spawnServe({ ...CLIENT_ENV, ...first.env });
  onTestFinished(() => void server.child.kill('SIGKILL'));
  const isTrustedBy = ({ ca }: typeof first) =>
    new Promise((resolve) =>
      https
        .get(`${server.url}/_cache/health`, { ca, agent: false }, () => resolve(true))
        .on('error', () => resolve(false)),
    );
  // OpenSSL does not notice a key of another type.
  writeFileSync(
    first.env.TLS_KEY_FILE,
    generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' }),
  );
  renameSync(second.env.TLS_CERT_FILE, first.env.TLS_CERT_FILE);
  server.child.kill('SIGHUP');
  await server.printed(/The certificate cannot be read/);
  expect(await isTrustedBy(first)).toBe(true);
  renameSync(second.env.TLS_KEY_FILE, first.env.TLS_KEY_FILE);
  await server.printed(/A new certificate is in use/);
  expect([await isTrustedBy(first), await isTrustedBy(second)]).toEqual([false, true]);
});

test.runIf(IS_LONG)('a worker that is starting during a reload gets the new keys too', async () => {
  const file = join(temporaryFolder(), 'cache.env');
  const save = (id: string) => writeFileSync(file, `CLIENT_ACCESS_KEY_ID=${id}\nCLIENT_SECRET_ACCESS_KEY=secret`);
  save('old');
  const server = await spawnServe({ WORKER_THREADS: '2' }, ['--config', file]);
  onTestFinished(() => void server.child.kill('SIGKILL'));
  const [, pid] = await server.printed(/"workers":\[(\d+)/);
  process.kill(Number(pid), 'SIGKILL');
  await server.printed(/A worker died/);
  // By now its replacement has been forked, and is still loading.
  await setTimeout(130);
  save('new');
  server.child.kill('SIGHUP');
  await server.printed(/A new worker serves/);
  const old = new RawClient(server.url, { accessKeyId: 'old', secretAccessKey: 'secret' });
  const codes = async () =>
    (await Promise.all(Array.from({ length: 8 }, () => old.get('a/b')))).map(({ code }) => code);
  await expect.poll(codes, { timeout: 10_000 }).toEqual(Array(8).fill('InvalidAccessKeyId'));
});
