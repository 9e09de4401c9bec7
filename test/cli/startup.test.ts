// Ordinary mistakes, and what a server says about them.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { readEnvFile } from '../../cli/servers/env-file.ts';
import { probe, probeFiles } from '../../cli/servers/probe.ts';
import { doubtsAbout } from '../../cli/servers/warnings.ts';
import { describeSettings } from '../../lib/settings/describe.ts';
import { loadSettings, SETTING_NAMES } from '../../lib/settings/settings.ts';
import { runCli } from '../rig/cli.ts';
import { exchange } from '../rig/client.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { startStore } from '../rig/store.ts';
import { CLIENT_ENV, systemForTest } from '../rig/system.ts';
import { serveForTest, takenPort } from './processes.ts';

const store = await startStore();
const bucket = await store.createBucket();
const good = { ...store.env, ...CLIENT_ENV };
afterAll(() => store.close());

test('a start logs what matters, warns of a typo and of a store that is down, and serves all the same', async () => {
  const env = { UPSTREAM_ENDPOINT: 'http://127.0.0.1:1', FLEET_ROSTER_URL: 's3://a/b', EVENTS_TOKEN: 'hunter2' };
  const { logs, output, printed, url, adminUrl } = await serveForTest({ ...env, ADMIN_ADDR: '127.0.0.1:0' });
  await printed(/Nothing answers there. Check UPSTREAM_ENDPOINT/);
  expect(logs().slice(0, 2)).toMatchObject([
    {
      version: expect.stringMatching(/^\d/),
      mode: 'alone',
      store: env.UPSTREAM_ENDPOINT,
      settings: { CACHE_TTL_SECONDS: 86_400 },
    },
    { level: 'warn', name: 'FLEET_ROSTER_URL', likely: 'FLEET_ROSTER' },
  ]);
  expect((await exchange(url, 'GET', '/_cache/health')).status).toBe(200);
  await exchange(adminUrl as string, 'POST', '/events?token=wrong');
  await printed(/Send EVENTS_TOKEN.*An event was refused/);
  expect(output.stdout).not.toMatch(/hunter2|clientsecret|upstream-secret/);
});

test('--check prints the settings, changes nothing, and exits with 0 or 1', async () => {
  const env = { ...good, FLEET_ROSTER: `s3://${bucket}/none.json`, CACHE_DRY_RUN: 'true' };
  const [passed, failed] = await Promise.all([
    runCli(['serve', '--check'], env),
    runCli(['node', '--check'], { ...env, UPSTREAM_SECRET_ACCESS_KEY: 'wrong' }),
  ]);
  expect([passed.status, failed.status, store.requests('PUT')]).toEqual([0, 1, []]);
  expect(passed.stdout).toMatch(
    /CACHE_TTL_SECONDS +86400.*likely: CACHE_DRYRUN.*ok +The store answers.*No node is in/s,
  );
  expect(failed.stdout).toMatch(/FAILED.*Check UPSTREAM_SECRET_ACCESS_KEY/s);
});

test('node --check fails as the start does before a store that ignores conditions, and leaves no roster in another', async () => {
  const envFor = (key: string) => ({
    ...good,
    FLEET_LISTEN_ADDR: '127.0.0.1:0',
    FLEET_ROSTER: `s3://${bucket}/${key}`,
  });
  const heal = store.intercept(`PUT /${bucket}/careless`, async ({ incoming, outgoing }) => {
    await store.direct.put(`${bucket}/careless`, Buffer.concat(await incoming.toArray()));
    outgoing.end();
  });
  const [careful, careless] = await Promise.all(
    ['careful', 'careless'].map((key) => runCli(['node', '--check'], envFor(key))),
  );
  const started = await runCli(['node'], envFor('careless')).finally(heal);
  expect([careful.status, careless.status, started.status]).toEqual([0, 1, 1]);
  const [message] = /The store ignores If-Match.*node is down\./.exec(started.stdout + started.stderr);
  expect(careless.stdout).toContain(message);
  expect((await store.direct.get(`${bucket}/careful`)).status).toBe(404);
});

test('--help lists every setting, and a port that is taken names its own', async () => {
  const taken = `127.0.0.1:${await takenPort()}`;
  const free = { LISTEN_ADDR: '127.0.0.1:0', FLEET_LISTEN_ADDR: '127.0.0.1:0' };
  const [help, ...failures] = await Promise.all([
    runCli(['serve', '--help']),
    runCli(['serve'], { ...good, ...free, LISTEN_ADDR: taken }),
    runCli(['serve'], { ...good, ...free, ADMIN_ADDR: taken }),
    runCli(['node'], { ...good, FLEET_LISTEN_ADDR: taken }),
  ]);
  expect(SETTING_NAMES.filter((name) => !help.stdout.includes(name))).toEqual([]);
  expect(help.stdout).toMatch(/CACHE_MAX_SIZE_BYTES +1GiB/);
  expect(failures.map(({ stderr }) => stderr)).toEqual(
    ['LISTEN_ADDR', 'ADMIN_ADDR', 'FLEET_LISTEN_ADDR'].map((name) => `s3-cache: ${taken} is in use. Change ${name}.\n`),
  );
});

test.each([
  [{ UPSTREAM_ACCESS_KEY_ID: 'stranger' }, 'Check UPSTREAM_ACCESS_KEY_ID'],
  [
    { UPSTREAM_ENDPOINT: store.env.UPSTREAM_ENDPOINT.replace('http', 'https') },
    'speaks http, not https. Change UPSTREAM_ENDPOINT',
  ],
  [{ CACHE_RULES: '[{"prefix":"missing/a"}]' }, '"bucket":"missing","setting":"CACHE_RULES"'],
  [{ FLEET_ROSTER: 's3://missing/roster.json' }, 'FLEET_ROSTER cannot be read.*NoSuchBucket'],
  [
    { UPSTREAM_ROUTES: '[{"buckets":["b"],"endpoint":"http://127.0.0.1:1","anonymous":true}]' },
    'its endpoint in UPSTREAM_ROUTES',
  ],
])('with %j, the probe says: %s', async (env, expected) => {
  const probes = await probe(loadSettings({ ...good, ...env }, 'front-end'));
  expect(JSON.stringify(probes.filter(({ verdict }) => verdict === 'bad'))).toMatch(new RegExp(expected));
});

test('--check notices files that would stop the start', () => {
  const [folder, file] = [temporaryFolder(), import.meta.filename];
  const faults = (env: object) =>
    probeFiles(loadSettings({ ...good, CACHE_DISK_SIZE_BYTES: '1GiB', ...env }, 'front-end'), 'front-end').map(
      ({ fields }) => fields.setting,
    );
  expect(faults({ CACHE_DISK_DIR: join(folder, 'new/cache'), PROMETHEUS_TEXTFILE_DIR: folder })).toEqual([]);
  const bad = {
    TLS_CERT_FILE: file,
    CACHE_DISK_DIR: join(file, 'cache'),
    PROMETHEUS_TEXTFILE_DIR: join(folder, 'new'),
  };
  expect(faults({ ...bad, TLS_KEY_FILE: file })).toEqual(Object.keys(bad));
});

test('a variable that Node reads only as it starts is refused in the file', async () => {
  const file = join(temporaryFolder(), 'env');
  writeFileSync(file, 'NODE_EXTRA_CA_CERTS=ca.pem');
  expect((await runCli(['serve', '--config', file], good)).stderr).toContain(
    'NODE_EXTRA_CA_CERTS must be in the environment',
  );
});

test('a web page in place of the store is noticed', async () => {
  onTestFinished(
    store.intercept('GET /', ({ outgoing }) => outgoing.writeHead(200, { 'content-type': 'text/html' }).end('<html>')),
  );
  expect(JSON.stringify(await probe(loadSettings(good, 'front-end')))).toContain('This is not an S3 endpoint');
});

test('a secret that the store refuses later is logged, once for many requests', async () => {
  const { client, newName, logs } = await systemForTest({ nodes: 0, env: { UPSTREAM_SECRET_ACCESS_KEY: 'wrong' } });
  for (let i = 0; i < 3; i++) await client.put(newName(), 'text');
  expect(logs.filter(({ advice }) => advice)).toMatchObject([
    { advice: expect.stringContaining('UPSTREAM_SECRET_ACCESS_KEY') },
  ]);
});

test('a front end that has to start a roster warns, and names it', async () => {
  const system = await systemForTest({ nodes: 1, roster: true });
  const FLEET_ROSTER = `${system.env.FLEET_ROSTER}.typo`;
  await system.addFrontEnd({ FLEET_ROSTER });
  const started = system.logs.filter(({ msg }) => String(msg).startsWith('Started a new roster'));
  expect(started).toMatchObject([{ level: 'info' }, { level: 'warn', roster: FLEET_ROSTER }]);
});

const likelyFor = (name: string, value = 'x') =>
  [...doubtsAbout({ [name]: value }, loadSettings(good, 'node'))][0]?.fields.likely;

test.each([
  ['CACHE_DRY_RUN', 'CACHE_DRYRUN'],
  ['CACHE_TTL', 'CACHE_TTL_SECONDS'],
  ['CACHE_SIZE_BYTES', 'CACHE_MAX_SIZE_BYTES'],
  ['cache_ttl_seconds', 'CACHE_TTL_SECONDS'],
  ['FLEET_ROOSTER', 'FLEET_ROSTER'],
  ['UPSTREAM_SECRET_KEY', 'UPSTREAM_SECRET_ACCESS_KEY'],
  ['LISTEN_ADDRESS', 'LISTEN_ADDR'],
])('%s was probably meant as %s', (name, likely) => expect(likelyFor(name)).toBe(likely));

test('the variables of Kubernetes and of other programs get no warning', () => {
  const ofServices = [
    'SERVICE_HOST',
    'SERVICE_PORT',
    'SERVICE_PORT_GRPC',
    'PORT',
    'PORT_7070_TCP',
    'PORT_7070_TCP_ADDR',
  ];
  const others = [
    'PATH',
    'HOME',
    'RUST_LOG',
    'AWS_ACCESS_KEY_ID',
    'AWS_REGION',
    'https_proxy',
    'FTP_PROXY',
    'S3_CACHE_ENDPOINT',
  ];
  const names = [...ofServices.map((it) => `FLEET_NODES_${it}`), ...others, ...SETTING_NAMES];
  expect(names.filter((name) => likelyFor(name, 'tcp://10.0.0.1:7070'))).toEqual([]);
});

test('no description of the settings holds a secret', () => {
  const key = { accessKeyId: 'id', secretAccessKey: 'hunter2' };
  const secrets = {
    ...Object.fromEntries(
      ['CLIENT_SECRET_ACCESS_KEY', 'UPSTREAM_SECRET_ACCESS_KEY', 'FLEET_TOKEN', 'EVENTS_TOKEN'].map((it) => [
        it,
        'hunter2',
      ]),
    ),
    CLIENT_KEYS: JSON.stringify([{ ...key, access: 'read' }]),
    UPSTREAM_ROUTES: JSON.stringify([{ ...key, buckets: ['a'] }]),
    HTTPS_PROXY: 'http://user:hunter2@127.0.0.1:1',
  };
  const described = describeSettings(loadSettings({ ...good, ...secrets }, 'front-end'));
  expect(described).toMatchObject({ CLIENT_KEYS: '(1 set)', LISTEN_ADDR: '0.0.0.0:8080' });
  expect(JSON.stringify(described)).not.toContain('hunter2');
});

function read(content: string | Buffer) {
  const path = join(temporaryFolder(), 'env');
  writeFileSync(path, content);
  return readEnvFile(path);
}

const FILE = `# A comment

export A=plain # why
  B = "two words" # why
C='it has a # and a "'
D=no#comment
E="[{"raw":"json"}]"
F='[{"a":"é"},
    {"b":2}]'
G="say \\"hi\\""
H=
I= # nothing`;
const VALUES = {
  ...{ A: 'plain', B: 'two words', C: 'it has a # and a "', D: 'no#comment', E: '[{"raw":"json"}]' },
  ...{ F: '[{"a":"é"},\n    {"b":2}]', G: 'say "hi"', H: '', I: '' },
};

test.each([
  ['UTF-8', Buffer.from(FILE)],
  ['UTF-8 with a mark and CRLF', Buffer.from(`\ufeff${FILE.replaceAll('\n', '\r\n')}\r\n`)],
  ['UTF-16', Buffer.from(`\ufeff${FILE}`, 'utf16le')],
  ['big-endian UTF-16 with no mark', Buffer.from(FILE, 'utf16le').swap16()],
  ['Latin-1', Buffer.from(FILE, 'latin1')],
])('an env file is read in %s', (_, bytes) => expect(read(bytes)).toEqual(VALUES));

test.each(['B: hunter2', 'B="hunter2\nC="c"', "B='hunter2", 'B=“hunter2”', 'hunter2'])(
  'the line %j is refused by its number, and not repeated',
  (line) => expect(() => read(`A=1\n${line}`)).toThrow(/^.*line 2 of --config(?!.*hunter2)/s),
);
