import { afterAll, afterEach, beforeAll, beforeEach, expect, test, vi } from 'vitest';
import { liveClientKeys, liveTokens } from '../../lib/settings/secrets.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { PerStore } from '../../lib/settings/store.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { startSecretsManager } from './secrets-manager.ts';

const MINUTE = 60_000;
const KEY = { accessKeyId: 'one', secretAccessKey: 'first-secret', access: 'read' };

let manager: Awaited<ReturnType<typeof startSecretsManager>>;
const logged: string[] = [];
const log = createLog('debug', { write: (line) => void logged.push(line) });
const settings = loadSettings({ CLIENT_KEYS_SECRET: 'keys', FLEET_TOKEN_SECRET: 'token' }, 'front-end');
const wait = (ms: number) => vi.setSystemTime(Date.now() + ms);

beforeAll(async () => {
  manager = await startSecretsManager();
  const env = {
    ENDPOINT_URL: manager.url,
    REGION: 'us-east-1',
    ACCESS_KEY_ID: 'a',
    SECRET_ACCESS_KEY: 'b',
    PROFILE: undefined,
  };
  for (const [name, value] of Object.entries(env)) vi.stubEnv(`AWS_${name}`, value);
});
afterAll(() => manager.close());
beforeEach(() => void vi.useFakeTimers({ toFake: ['Date'] }));
afterEach(() => {
  vi.useRealTimers();
  manager.state.refusing = false;
});

test('while a token rotates, each process accepts what any other sends, whenever they refreshed or started', async () => {
  manager.put('token', 'old');
  wait(60 * MINUTE);
  const processes = [await liveTokens(settings, log)];
  for (let minute = 0; minute < 30; minute++) {
    if (minute === 5) manager.put('token', 'new\n');
    if (minute < 4 || minute % 7 === 0) processes.push(await liveTokens(settings, log));
    wait(MINUTE);
    await Promise.all(processes.map(({ refresh }) => refresh()));
    const sent = processes.map(({ get }) => get()[0]);
    for (const { get } of processes) expect(get()).toEqual(expect.arrayContaining(sent));
  }
  for (const { get } of processes) expect(get()).toEqual(['new']);
});

test('many requests share one read of the keys, and only when it is due', async () => {
  manager.put('keys', KEY);
  const keys = await liveClientKeys(settings, log, () => {});
  const rotated = [{ ...KEY, accessKeyId: 'two' }];
  manager.put('keys', rotated);
  const before = manager.state.reads;
  await keys.refresh();
  expect(keys.get()).toEqual([KEY]);
  wait(5 * MINUTE);
  await Promise.all([keys.refresh(), keys.refresh(), keys.refresh()]);
  expect([keys.get(), manager.state.reads - before]).toEqual([rotated, 1]);
});

test.each([
  ['is refused', () => Object.assign(manager.state, { refusing: true })],
  ['is not JSON', () => manager.put('keys', '{"secretAccessKey": second-secret')],
  ['repeats an id', () => manager.put('keys', [KEY, KEY])],
])('a secret that %s stops a start, but not a running process', async (_, spoil) => {
  manager.put('keys', KEY);
  const keys = await liveClientKeys(settings, log, () => {});
  spoil();
  wait(5 * MINUTE);
  logged.length = 0;
  await keys.refresh();
  await keys.refresh();
  expect(keys.get()).toEqual([KEY]);
  expect(logged).toEqual([expect.stringContaining('CLIENT_KEYS_SECRET')]);
  expect(logged.join()).not.toContain('-secret');
  await expect(liveClientKeys(settings, log, () => {})).rejects.toThrow('CLIENT_KEYS_SECRET');
});

test('with TLS, a token that could be guessed is refused', async () => {
  manager.put('token', 'short');
  const refusal = await liveTokens({ ...settings, FLEET_TLS: 'on' }, log).catch((error) => error);
  expect(refusal.cause.message).toContain('at least 32 characters');
});

test('a blank token never leaves a node open', async () => {
  manager.put('token', ' , ');
  await expect(liveTokens(settings, log)).rejects.toThrow('FLEET_TOKEN_SECRET');
});

test.each([
  ['UPSTREAM_KEY_SECRET', 'store', 'store'],
  ['UPSTREAM_ROUTES', 'route', '[{"buckets":["far"],"endpoint":"http://127.0.0.1:1","keySecret":"route"}]'],
])("the store's key in %s rotates too", async (setting, id, value) => {
  const credentials = new PerStore(loadSettings({ [setting]: value }, 'node'), (store) => store.credentials).of('far');
  await expect(credentials()).rejects.toThrow(setting);
  for (const accessKeyId of ['first', 'second']) {
    manager.put(id, { accessKeyId, secretAccessKey: 'secret' });
    expect((await credentials()).accessKeyId).toBe(accessKeyId);
    wait(5 * MINUTE);
  }
});

test("extra secrets add keys, but neither replace the main secret's nor stop a start", async () => {
  const extra = { ...KEY, accessKeyId: 'extra' };
  manager.put('keys', KEY);
  manager.put('more', [extra, { ...KEY, secretAccessKey: 'another' }]);
  const keys = await liveClientKeys({ ...settings, CLIENT_KEYS_EXTRA_SECRETS: ['missing', 'more'] }, log, () => {});
  expect(keys.get()).toEqual([KEY, extra]);
  expect(logged.join()).toContain('CLIENT_KEYS_EXTRA_SECRETS');
  manager.put('more', 'spoilt');
  wait(5 * MINUTE);
  await keys.refresh();
  expect(keys.get()).toEqual([KEY, extra]);
});
