// CLIENT_ROLES. The AWS CLI and boto3 use it in test/clients/roles.check.ts.
import { connect } from 'node:net';
import { afterAll, afterEach, beforeAll, expect, test, vi } from 'vitest';
import { AccessLog } from '../../front-end/access-log.ts';
import { requestFor } from '../../lib/http/message.ts';
import { makeProof } from '../../lib/s3/auth/identity-proof.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { runCli } from '../rig/cli.ts';
import { exchange, RawClient, uniqueName, V2_SIGNINGS } from '../rig/client.ts';
import { formBody, postForm, signForm } from '../rig/forms.ts';
import { ACCOUNT, callerDocument, roleArn, sessionArn, startSts } from '../rig/sts.ts';
import { CLIENT_ENV, useSystem } from '../rig/system.ts';

const [sts, bucket] = [await startSts(), uniqueName('roles')];
let host: string;
const ROLES = [
  { arn: roleArn('service/team/writer'), access: 'write', prefixes: [`${bucket}/team/`] },
  { arn: roleArn('reader'), access: 'read' },
  { arn: roleArn('limited'), access: 'read', requestsPerSecond: 0.01 },
  { arn: `arn:aws:iam::${ACCOUNT}:user/staff/operator`, access: 'admin' },
];
const system = useSystem({
  nodes: 1,
  env: { CLIENT_ROLES: JSON.stringify(ROLES), CLIENT_ROLES_STS_ENDPOINT: sts.url },
});
const another = (env = {}, mode?: 'stream') => system.addFrontEnd(env, mode);

beforeAll(async () => {
  // The server has only now chosen its port.
  host = new URL(system.url).host;
  system.settings.CLIENT_ROLES_HOSTS = [host];
  await system.store.createBucket({ name: bucket });
  await system.client.put(`${bucket}/team/a`, 'content');
});
afterEach(() => {
  sts.answerWith(undefined);
  vi.useRealTimers();
});
afterAll(sts.close);

const proofOf = (arn: string, cacheHost = host, now = Date.now()) =>
  String(new URLSearchParams({ ...makeProof(sts.identity(arn), sts.place, cacheHost, now) }));
const show = (proof: string, headers = {}, path = '/_cache/credentials') =>
  exchange(system.url, 'POST', path, { ...headers, 'content-length': String(proof.length) }, proof);

async function keyOf(arn: string) {
  const { AccessKeyId, SecretAccessKey, SessionToken } = JSON.parse((await show(proofOf(arn))).text);
  return { accessKeyId: AccessKeyId, secretAccessKey: SecretAccessKey, sessionToken: SessionToken };
}

test('the command prints a key that lasts an hour at most, and the operating commands take it', async () => {
  const asEnv = ({ accessKeyId, secretAccessKey, sessionToken }) => ({
    AWS_ACCESS_KEY_ID: accessKeyId,
    AWS_SECRET_ACCESS_KEY: secretAccessKey,
    AWS_SESSION_TOKEN: sessionToken,
    S3_CACHE_ENDPOINT: system.url,
  });
  const operator = `arn:aws:iam::${ACCOUNT}:user/staff/operator`;
  const printed = JSON.parse((await runCli(['credentials'], asEnv(sts.identity(operator)))).stdout);
  expect(printed).toMatchObject({ Version: 1, AccessKeyId: expect.any(String) });
  expect(Date.parse(printed.Expiration) - Date.now()).toSatisfy((ms) => ms > 3000_000 && ms <= 3600_000);
  expect((await runCli(['stats'], asEnv(await keyOf(operator)))).status).toBe(0);
  const inProfile = { ...asEnv(sts.identity(operator)), AWS_PROFILE: 'cache', AWS_CONFIG_FILE: '/dev/null' };
  expect(await runCli(['credentials'], inProfile)).toMatchObject({ status: 0, stderr: '' });
  const refused = await runCli(['credentials'], asEnv(sts.identity(sessionArn('stranger'))));
  expect(refused).toMatchObject({ status: 1, stdout: '', stderr: expect.stringContaining(roleArn('stranger')) });
});

test('a temporary key works on every front end and by every way in, and its hits call nobody', async () => {
  const [key, name] = [await keyOf(sessionArn('writer')), `${bucket}/team/a`];
  await system.client.get(name);
  const calls = [sts.requests.length, system.store.requests('').length];
  for (const { url } of [system, await another(), await another({}, 'stream')]) {
    const client = new RawClient(url, key);
    const token = { headers: { 'x-amz-security-token': key.sessionToken } };
    const answers = [
      await client.get(name),
      await exchange(url, 'GET', await client.presign('GET', name)),
      ...(await Promise.all(V2_SIGNINGS.map((signing) => client.with(signing).get(name, token)))),
    ];
    for (const answer of answers) expect(answer).toMatchObject({ text: 'content', cache: 'HIT' });
  }
  expect([sts.requests.length, system.store.requests('').length]).toEqual(calls);
  const form = signForm(bucket, { key: 'team/form', 'x-amz-security-token': key.sessionToken }, { key });
  expect((await postForm(system.url, bucket, formBody(form, 'x'))).status).toBe(204);
  expect(JSON.stringify(system.store.requests(''))).not.toContain(key.sessionToken);
});

test("it has its role's rights, and all keys of a role share its rate limit", async () => {
  const as = async (role: string) => system.client.as(await keyOf(sessionArn(role)));
  const [writer, reader] = [await as('writer'), await as('reader')];
  const answers = [
    await writer.put(`${bucket}/team/b`),
    await writer.put(`${bucket}/other`),
    await reader.put(`${bucket}/team/b`),
    await (await as('limited')).get(`${bucket}/team/a`),
    await system.client.as(await keyOf(`${sessionArn('limited')}-second`)).get(`${bucket}/team/a`),
  ];
  expect(answers.map(({ status }) => status)).toEqual([200, 403, 403, 200, 503]);
});

test('it stops when it expires, when its role is removed, and when the key that it came from is', async () => {
  const [key, name] = [await keyOf(sessionArn('reader')), `${bucket}/team/a`];
  const through = async (env: object) => (await new RawClient((await another(env)).url, key).get(name)).code;
  expect(await through({ CLIENT_ROLES: JSON.stringify(ROLES.slice(0, 1)) })).toBe('AccessDenied');
  expect(await through({ CLIENT_SECRET_ACCESS_KEY: 'rotated' })).toBe('InvalidToken');
  const url = await system.client.as(key).presign('GET', name, { expiresIn: 86_400 });
  expect((await exchange(system.url, 'GET', url)).status).toBe(200);
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 3600_000 });
  expect((await exchange(system.url, 'GET', url)).code).toBe('ExpiredToken');
});

test("a token that is tampered with, missing or another key's is refused", async () => {
  const [key, other] = [await keyOf(sessionArn('reader')), await keyOf(sessionArn('writer'))];
  await system.client.as(other).get(`${bucket}/team/a`);
  const changed = btoa(atob(key.sessionToken).replace('role/reader', 'role/writer')).replaceAll('=', '');
  const forged = [
    { ...key, sessionToken: changed },
    { ...key, sessionToken: other.sessionToken },
    { ...key, sessionToken: undefined },
    { ...other, secretAccessKey: key.secretAccessKey },
  ];
  const answers = await Promise.all(forged.map((it) => system.client.as(it).get(`${bucket}/team/a`)));
  expect(answers.map(({ code }) => code)).toEqual([
    'InvalidToken',
    'InvalidToken',
    'InvalidAccessKeyId',
    'SignatureDoesNotMatch',
  ]);
});

test.each([
  sessionArn('stranger'),
  sessionArn('reader', '123456789013'),
  sessionArn('reader2'),
  sessionArn('Reader'),
  sessionArn('reader').replace('aws:', 'aws-cn:'),
  `arn:aws:sts::${ACCOUNT}:assumed-role/stranger/reader`,
  `arn:aws:sts::${ACCOUNT}:assumed-role/stranger/reader/session`,
  `arn:aws:sts::${ACCOUNT}:federated-user/reader`,
  `arn:aws:iam::${ACCOUNT}:user/reader`,
  `arn:aws:iam::${ACCOUNT}:root`,
])('%s gets no key', async (arn) => expect((await show(proofOf(arn))).text).toContain('is not in CLIENT_ROLES'));

test('a proof for another cache is refused, whichever host it is shown under', async () => {
  const proof = proofOf(sessionArn('reader'), 'other.test');
  expect((await show(proof)).text).toContain('STS refused the proof with SignatureDoesNotMatch');
  expect((await show(proof, { host: 'other.test' })).text).toContain('CLIENT_ROLES_HOSTS');
});

test.each([
  ['has expired', () => show(proofOf(sessionArn('reader'), host, Date.now() - 6 * 60_000)), 'RequestTimeTooSkewed'],
  ['repeats a parameter', () => show(`accessKeyId=OTHER&${proofOf(sessionArn('reader'))}`), 'InvalidArgument'],
  ['names an action', () => show(`${proofOf(sessionArn('reader'))}&Action=GetSessionToken`), 'InvalidArgument'],
  ['holds a line break', () => show(`${proofOf(sessionArn('reader'))}%0D%0Aa:b`), 'InvalidArgument'],
  ['has a query', () => show(proofOf(sessionArn('reader')), {}, '/_cache/credentials?a'), 'InvalidRequest'],
  ['is too long', () => show('x'.repeat(40_000)), 'MaxMessageLengthExceeded'],
])('a proof that %s never reaches STS', async (_, send, code) => {
  const before = sts.requests.length;
  expect([(await send()).code, sts.requests.length]).toEqual([code, before]);
});

test.each([
  ['a redirect', 307, callerDocument(sessionArn('reader'))],
  ['two callers', 200, callerDocument(sessionArn('reader'), sessionArn('writer'))],
  ['a caller inside another document', 200, `<Other>${callerDocument(sessionArn('reader'))}</Other>`],
  ['JSON that quotes a caller', 200, JSON.stringify(callerDocument(sessionArn('reader')))],
  ['an outage', 503, ''],
])('when STS answers with %s, the client gets 503', async (_, status, body) => {
  sts.answerWith((response) => response.writeHead(status, { location: sts.url }).end(body));
  const before = sts.requests.length;
  expect([(await show(proofOf(sessionArn('reader')))).status, sts.requests.length]).toEqual([503, before + 1]);
});

test('proofs that are sent slowly leave room for signed clients, and are given up', async () => {
  const { url, client } = await another({ MAX_REQUESTS: '16', CLIENT_ROLES_HOSTS: '*' });
  const statuses: unknown[] = [];
  for (let i = 0; i < 16; i++) {
    const socket = connect(Number(new URL(url).port), '127.0.0.1').on('error', () => {});
    socket.write('POST /_cache/credentials HTTP/1.1\r\nHost: cache\r\nContent-Length: 100\r\n\r\na');
    socket.once('data', (answer) => statuses.push(String(answer).slice(9, 12)) && socket.destroy());
  }
  await expect.poll(() => statuses.length, { timeout: 10_000 }).toBeGreaterThanOrEqual(15);
  expect((await client.get(`${bucket}/team/a`)).status).toBe(200);
  await expect.poll(() => statuses, { timeout: 10_000 }).toEqual([...Array(15).fill('503'), '400']);
});

test('the access log names the role and its session, and no log holds a secret', async () => {
  const key = await keyOf(sessionArn('reader'));
  const logged = new AccessLog(system.gateway, [], system.context.clock, system.context.log);
  await logged.handle(
    requestFor('GET', await system.client.as(key).presign('GET', `${bucket}/team/a`), { host }, undefined, undefined),
  );
  expect(system.logs.at(-1)).toMatchObject({ status: 200, role: roleArn('reader'), caller: sessionArn('reader') });
  for (const secret of [key.secretAccessKey, key.sessionToken])
    expect(JSON.stringify(system.logs)).not.toContain(secret);
});

test.each([
  [{}, 'CLIENT_ROLES_HOSTS must be set'],
  [{ CLIENT_ROLES: JSON.stringify([{ arn: sessionArn('a'), access: 'read' }]) }, 'the ARN of an IAM role or user'],
  [{ CLIENT_ROLES: JSON.stringify([{ arn: roleArn('*'), access: 'read' }]) }, 'the ARN of an IAM role or user'],
  [{ CLIENT_ROLES: JSON.stringify([ROLES[0], { ...ROLES[0], arn: roleArn('writer') }]) }, 'must not repeat'],
  [{ CLIENT_ACCESS_KEY_ID: '', CLIENT_SECRET_ACCESS_KEY: '' }, 'admin access and no prefixes'],
])('%j stops the start', (env, message) => {
  expect(() => loadSettings({ ...CLIENT_ENV, CLIENT_ROLES: JSON.stringify(ROLES), ...env }, 'front-end')).toThrow(
    message,
  );
});
