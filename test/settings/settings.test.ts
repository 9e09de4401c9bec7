import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { GiB, MiB } from '../../lib/memory/bytes.ts';
import { SCHEMA } from '../../lib/settings/schema.ts';
import { clientKeys, type Environment, loadSettings, type Role, SettingsError } from '../../lib/settings/settings.ts';
import { storesOf } from '../../lib/settings/store.ts';

fc.configureGlobal({ seed: 7, numRuns: 300 });

const KEY = { CLIENT_ACCESS_KEY_ID: 'id', CLIENT_SECRET_ACCESS_KEY: 'hunter2' };
const load = (env: Environment, role: Role = 'front-end') => loadSettings({ ...KEY, ...env }, role);
const keys = (...fields: object[]) =>
  JSON.stringify(fields.map((each) => ({ accessKeyId: 'other', secretAccessKey: 'hunter2', access: 'read', ...each })));

function problemsWith(env: Environment, role?: Role) {
  try {
    load(env, role);
    return '';
  } catch (error) {
    if (error instanceof SettingsError) return error.message;
    throw error;
  }
}

test('a client key is all that a front end needs', () => {
  const settings = load({});
  expect(settings).toMatchObject({
    LISTEN_ADDR: { host: '0.0.0.0', port: 8080 },
    CACHE_ENABLED: true,
    CACHE_DRYRUN: false,
    CACHE_SHARDS: 16,
    CACHE_MAX_SIZE_BYTES: GiB,
    CACHE_TTL_SECONDS: 86_400,
    WORKER_THREADS: 1,
  });
  expect(clientKeys(settings)).toEqual([{ accessKeyId: 'id', secretAccessKey: 'hunter2', access: 'admin' }]);
});

test.each([
  [{}, 'https://s3.us-east-1.amazonaws.com/'],
  [{ UPSTREAM_REGION: 'cn-north-1' }, 'https://s3.cn-north-1.amazonaws.com.cn/'],
  [{ UPSTREAM_ENDPOINT: 'HTTP://MinIO:9000//' }, 'http://minio:9000/'],
])('with %j the store is %s', (env, url) => expect(storesOf(load(env))[0].endpoint.href).toBe(url));

describe('as people type them', () => {
  test.each<[keyof typeof SCHEMA.shape, string, unknown]>([
    ['CACHE_DRYRUN', 'TRUE', true],
    ['CACHE_DRYRUN', '1', true],
    ['CACHE_DRYRUN', ' yes\r', true],
    ['CACHE_ENABLED', '"Off"', false],
    ['CACHE_ENABLED', '', true],
    ['CACHE_MAX_SIZE_BYTES', '512MiB', 512 * MiB],
    ['CACHE_MAX_SIZE_BYTES', '1.5 gb', 1.5e9],
    ['CACHE_MAX_SIZE_BYTES', '2Gi', 2 * GiB],
    ['CACHE_MAX_ENTRIES', '10_000_000', 1e7],
    ['CACHE_TTL_SECONDS', '15m', 900],
    ['CACHE_TTI_SECONDS', 'off', 0],
    ['LISTEN_ADDR', ':9000', { host: '0.0.0.0', port: 9000, isEverywhere: true }],
    ['LISTEN_ADDR', '[::1]:9000', { host: '::1', port: 9000 }],
    ['FLEET_NODES', 'a:1, B:2,a:1,', ['a:1', 'b:2']],
    ['FLEET_NODES', 'One@A:1, two@[::1]:2,c:3', ['one@a:1', 'two@[::1]:2', 'c:3']],
    ['FLEET_ROSTER', 's3://bucket/a/roster.json', { bucket: 'bucket', key: 'a/roster.json' }],
    ['FLEET_TOKEN', 'new, old', ['new', 'old']],
    ['VIRTUAL_HOST_DOMAINS', '*.S3.example.com, localhost:8080', ['s3.example.com', 'localhost']],
    ['LOG_LEVEL', 'WARNING', 'warn'],
    ['CACHE_RULES', `\ufeff'[{"prefix":"s3://logs","cache":false}]'\r\n`, [{ prefix: 'logs/', cache: false }]],
  ])('%s=%j', (name, text, value) => expect(load({ [name]: text })[name]).toEqual(value));

  test('a size is the same in every unit and case, whatever an env file leaves around it', () => {
    const units = fc.constantFrom(...Object.entries({ '': 1, B: 1, kB: 1e3, KiB: 1024, MB: 1e6, MiB, GiB }));
    const wrap = fc.constantFrom('_', ' _ ', '_\r', '"_"', "'_'\r\n");
    fc.assert(
      fc.property(fc.integer({ min: 1, max: 1e6 }), units, wrap, fc.boolean(), (count, [unit, size], wrap, shout) => {
        const text = wrap.replace('_', `${count}${shout ? ` ${unit.toUpperCase()}` : unit}`);
        return load({ CACHE_MAX_SIZE_BYTES: text }).CACHE_MAX_SIZE_BYTES === count * size;
      }),
    );
  });
});

describe('anything unclear stops the start', () => {
  test.each([
    ['CACHE_ENABLED', 'maybe'],
    ['CACHE_MAX_SIZE_BYTES', '512M'],
    ['CACHE_MAX_SIZE_BYTES', '1,000'],
    ['CACHE_MAX_SIZE_BYTES', '1.000'],
    ['CACHE_MAX_SIZE_BYTES', '-1'],
    ['CACHE_MAX_SIZE_BYTES', '1constructor'],
    ['CACHE_BLOCK_SIZE_BYTES', '63KiB'],
    ['CACHE_SHARDS', '1.5'],
    ['CACHE_TTL_SECONDS', '0'],
    ['LISTEN_ADDR', 'localhost:65536'],
    ['UPSTREAM_ENDPOINT', 'minio:9000'],
    ['UPSTREAM_ENDPOINT', 'http://minio:9000/bucket'],
    ['UPSTREAM_ENDPOINT', 'http://user:hunter2@minio:9000'],
    ['UPSTREAM_REGION', 'example.com/'],
    ['FLEET_ROSTER', 's3://bucket'],
    ['FLEET_NODES', 'one@a:1,ONE@b:1'],
    ['FLEET_NODES', 'one@a:1,two@a:1'],
    ['FLEET_NODES', 'one@a:1,a:1'],
    ['FLEET_NODES', '@a:1'],
    ['FLEET_NODES', 'user:hunter2@a:1'],
    ['CLIENT_KEYS', '[{"secretAccessKey":"hunter2",}]'],
    ['CLIENT_KEYS', keys({ access: 'all' })],
    ['CLIENT_KEYS', keys({ prefix: 'bucket/a/' })],
    ['CLIENT_KEYS', keys({ prefixes: [] })],
    ['CLIENT_KEYS', keys({ prefixes: [''] })],
    ['CLIENT_KEYS', keys({ prefixes: ['bucket/*'] })],
    ['CLIENT_KEYS', keys({ requestsPerSecond: 0 })],
    ['CLIENT_KEYS', keys({ accessKeyId: 'id' })],
    ['CLIENT_KEYS', keys({ accessKeyId: 'a,b' })],
    ['CLIENT_ACCESS_KEY_ID', 'schlüssel'],
  ])('%s=%s', (name, text) => {
    expect(problemsWith({ [name]: text })).toContain(`\n  ${name}`);
    expect(problemsWith({ [name]: text })).not.toContain('hunter2');
  });

  test.each<[Role, Environment, string]>([
    ['front-end', { CLIENT_ACCESS_KEY_ID: '', CLIENT_SECRET_ACCESS_KEY: ' ', CLIENT_KEYS: '[ ]' }, 'or CLIENT_KEYS'],
    ['front-end', { UPSTREAM_ACCESS_KEY_ID: 'id' }, 'UPSTREAM_SECRET_ACCESS_KEY must be set'],
    ['front-end', { TLS_KEY_FILE: 'key.pem' }, 'TLS_CERT_FILE must be set'],
    ['front-end', { FLEET_NODES: 'a:1', FLEET_ROSTER: 's3://b/k' }, 'set only one'],
    ['events', {}, 'FLEET_ROSTER or FLEET_NODES'],
    ['node', { FLEET_LISTEN_ADDR: '0.0.0.0:7070' }, 'FLEET_TOKEN must be set'],
    ['node', { FLEET_LISTEN_ADDR: ':7070', FLEET_TOKEN: 't', FLEET_ROSTER: 's3://b/k' }, 'FLEET_ADVERTISE_ADDR'],
  ])('a %s with %j', (role, env, problem) => expect(problemsWith(env, role)).toContain(problem));

  test('with one message that names every bad variable', () => {
    const bad = { CACHE_ENABLED: '?', CACHE_SHARDS: '0', TLS_KEY_FILE: 'key.pem', CLIENT_KEYS: keys({}, {}) };
    for (const name of Object.keys(bad)) expect(problemsWith(bad)).toContain(name);
  });

  test('and whatever the value, nothing else is thrown and nothing is repeated', () => {
    const secret = fc.tuple(fc.string(), fc.string()).map((around) => around.join('hunter2'));
    const json = fc
      .tuple(fc.jsonValue(), secret)
      .map(([value, text]) => keys({ [text]: value, prefixes: [value, text] }));
    fc.assert(
      fc.property(fc.constantFrom(...Object.keys(SCHEMA.shape)), fc.oneof(secret, json, fc.json()), (name, value) => {
        expect(problemsWith({ [name]: value })).not.toContain('hunter2');
      }),
    );
  });
});

test('sizes in rules take units, and reserves have to fit where the cache is', () => {
  const keys = { CLIENT_ACCESS_KEY_ID: 'a', CLIENT_SECRET_ACCESS_KEY: 'b' };
  const load = (rules: object[], more = {}, role: 'node' | 'front-end' = 'front-end') => {
    const CACHE_RULES = JSON.stringify(rules.map((rule, i) => ({ prefix: `team-${i}/`, ...rule })));
    return loadSettings({ ...keys, CACHE_RULES, ...more }, role).CACHE_RULES;
  };
  const halves = [{ reservedBytes: '512MiB', maxBytes: '2 GB' }, { reservedBytes: 2 ** 29 }];
  expect(load(halves)).toMatchObject([{ reservedBytes: 2 ** 29, maxBytes: 2e9 }, { reservedBytes: 2 ** 29 }]);
  const tooMuch = [...halves, { reservedBytes: 1 }];
  const fleet = { FLEET_NODES: '127.0.0.1:7070' };
  expect(() => load(tooMuch)).toThrow('CACHE_RULES reserve 1073741825 bytes, and the cache has only 1073741824');
  expect(() => load(tooMuch, fleet, 'node')).toThrow('CACHE_RULES reserve');
  expect(load(tooMuch, fleet)).toHaveLength(3);
  expect(() => load(halves, { WORKER_THREADS: '2' })).toThrow('the cache has only 939524096');
  expect(() => load([{ reservedBytes: 2, maxBytes: 1 }])).toThrow('CACHE_RULES[0].reservedBytes must not be above');
  for (const maxBytes of [0, -1, 1.5, '512M', true])
    expect(() => load([{ maxBytes }])).toThrow('CACHE_RULES[0].maxBytes must be a size in bytes');
});
