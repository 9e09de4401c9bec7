import { randomBytes } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { Upload } from '@aws-sdk/lib-storage';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { Gateway } from '../../front-end/gateway.ts';
import { FleetView, fixedSource } from '../../lib/fleet/view.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { splitName } from '../../lib/s3/target.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { CloudWatchExporter } from '../../lib/telemetry/cloudwatch.ts';
import { createContext } from '../../lib/wiring/context.ts';
import { digest, RawClient, sdkClient, uniqueName } from '../rig/client.ts';
import { formBody, postForm, signForm } from '../rig/forms.ts';
import { STORE_KEY, startStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';
import { type Deployment, jsonLines, PATIENCE, startDeployment } from './deployment.ts';
import { extractMetrics, metricId, sum } from './emf.ts';
import { synthesise } from './synth.ts';
import type { Json, Template } from './template.ts';

vi.setConfig({ testTimeout: 45_000, hookTimeout: 180_000 });

type Started<Name extends 'startTask' | 'startFunctionUrl' | 'startLambda'> = Awaited<ReturnType<Deployment[Name]>>;

/** What the processes of all these deployments have written. */
const logs: string[] = [];

async function finish(deployment: Deployment) {
  await deployment.close();
  const log = deployment.logs();
  logs.push(log);
  // A server tries the store at its start by asking for the list of buckets, and takes a refusal for a good answer.
  expect(deployment.calls.filter(({ allowed, resource }) => !allowed && resource !== 'arn:aws:s3:::')).toEqual([]);
  expect(jsonLines(log).length).toBeGreaterThan(0);
  expect([...deployment.confidential, 'Signature='].filter((secret) => log.includes(secret))).toEqual([]);
}

async function deployForTest(context: Record<string, unknown>) {
  const deployment = await startDeployment(synthesise(context).template);
  onTestFinished(() => finish(deployment));
  return deployment;
}

async function expectCaching(client: RawClient, name: string) {
  const body = randomBytes(2 * MiB + 1);
  expect((await client.put(name, body)).status).toBe(200);
  const [cold, warm] = [await client.get(name), await client.get(name)];
  expect([cold.cache, warm.cache, digest(warm.body)]).toEqual(['MISS', 'HIT', digest(body)]);
  const head = await client.head(name);
  expect([head.status, head.headers['content-length']]).toEqual([200, String(body.length)]);
  const unchanged = await client.get(name, { headers: { 'if-none-match': head.headers.etag as string } });
  expect([unchanged.status, unchanged.text]).toEqual([304, '']);

  await client.put(name, '');
  const empty = await client.get(name);
  expect([empty.status, empty.text, empty.headers['content-length']]).toEqual([200, '', '0']);
  expect((await client.delete(name)).status).toBe(204);
  expect((await client.get(name)).code).toBe('NoSuchKey');
}

describe('the default stack with a private endpoint and TLS', () => {
  let deployment: Deployment;
  let node: Started<'startTask'>;
  let serve: Started<'startTask'>;
  let url: Started<'startFunctionUrl'>;
  let events: Started<'startLambda'>;
  const newName = () => `${deployment.template.output('CacheBucket')}/${uniqueName('a key+')}`;

  beforeAll(async () => {
    deployment = await startDeployment(
      synthesise({ privateEndpoint: true, SECRETS_REFRESH_SECONDS: 1, FLEET_TLS: 'require' }).template,
    );
    node = await deployment.startTask('Nodes');
    [serve, url, events] = await Promise.all([
      deployment.startTask('Private'),
      deployment.startFunctionUrl(),
      deployment.startLambda('Events'),
    ]);
  });
  afterAll(() => finish(deployment));

  test("the node goes by its task's address, and both tasks pass their health check", async () => {
    expect(node.output.text).toMatch(/"address":"127\.0\.0\.1:\d+".*Serving the fleet/);
    await Promise.all([node.checkHealth(), serve.checkHealth()]);
  });

  test("the Function URL answers GET, HEAD, 304, an empty object and a PUT under AWS's runtime client", () =>
    expectCaching(url.client, newName()));

  test('so does the private endpoint', () => expectCaching(serve.client, newName()));

  test('a form upload works in the bundle', async () => {
    const { bucket, key } = splitName(newName());
    const form = formBody(signForm(bucket, { key }, { key: serve.client.key }), 'text');
    expect((await postForm(url.client.url, bucket, form)).status).toBe(204);
  });

  test('a hit writes no log line', async () => {
    const name = newName();
    await url.client.put(name, 'text');
    await url.client.get(name);
    const before = deployment.logs().split('\n').length;
    for (let i = 0; i < 200; i++) expect((await url.client.get(name)).cache).toBe('HIT');
    // The metrics of a minute may fall due meanwhile.
    expect(deployment.logs().split('\n').length - before).toBeLessThan(40);
  });

  test('uploads in parts, tags and listings are within the rights of a front end', async () => {
    const name = newName();
    const [Bucket, Key] = name.split('/') as [string, string];
    const Body = randomBytes(11 * MiB);
    await new Upload({
      client: sdkClient(serve.client.url, deployment.clientKey),
      params: { Bucket, Key, Body },
    }).done();
    expect(digest((await url.client.get(name)).body)).toBe(digest(Body));
    const query = { tagging: '' };
    await url.client.put(name, '<Tagging><TagSet></TagSet></Tagging>', { query });
    await url.client.get(name, { query });
    expect((await url.client.get(Bucket, { query: { 'list-type': '2' } })).text).toContain('<Key>');
    expect(deployment.calls.map(({ action }) => action)).toContain('s3:PutObjectTagging');
  });

  test('a write around the cache is seen once its event has been handled', async () => {
    const name = newName();
    await url.client.put(name, 'old');
    await url.client.get(name);
    await deployment.owner.put(name, 'new');
    expect((await url.client.get(name)).text).toBe('old');
    expect(await events.invoke(deployment.takeEvents())).toEqual({ batchItemFailures: [] });
    expect((await serve.client.get(name)).text).toBe('new');
  });

  test.each(['Public', 'Private'])('the %s canary passes within the rights of the roles, and cleans up', async (id) => {
    const canary = await deployment.startCanary(`Canary${id}`, (id === 'Public' ? url : serve).client.url);
    const delivering = setInterval(
      () => deployment.notifications.length > 0 && events.invoke(deployment.takeEvents()),
      100,
    );
    onTestFinished(() => clearInterval(delivering));
    expect(await canary.invoke({})).toEqual({ failed: [] });
    await vi.waitUntil(() => /^\{"_aws.*"endpoint"/m.test(canary.output.text), PATIENCE);
    const results = jsonLines(canary.output.text).filter(({ status }) => status);
    expect(results.map(({ status }) => status)).toEqual(Array(8).fill('pass'));
    expect([...extractMetrics(canary.output.text).values()]).toEqual(Array(9).fill([0]));
    const [roster] = deployment.template.container('Nodes').environment.FLEET_ROSTER.slice(5).split('/');
    expect((await deployment.owner.get(roster, { query: { 'list-type': '2' } })).text).not.toContain('canary/');
  });

  test('a response that fails midway does not look complete, and the function serves on', async () => {
    const name = newName();
    await deployment.owner.put(name, randomBytes(10 * MiB));
    deployment.faults.cutting = true;
    await expect(url.client.get(name, { headers: { 'cache-control': 'no-store' } })).rejects.toThrow();
    deployment.faults.cutting = false;
    await vi.waitUntil(() => url.isIdle() && url.output.text.includes('cache.upstream_error'), PATIENCE);
    expect((await url.client.head(name)).status).toBe(200);
  });

  test('rotated secrets are picked up, and no request fails meanwhile', async () => {
    const { template, secrets, clientKey } = deployment;
    const name = newName();
    const added = { accessKeyId: 'second', secretAccessKey: uniqueName('secret'), access: 'read' };
    secrets.put(template.output('CacheClientKeysSecret'), [clientKey, added]);
    secrets.put(template.output('CacheFleetTokenSecret'), randomBytes(20).toString('hex'));
    for (const end = Date.now() + 4500; Date.now() < end; await setTimeout(100)) {
      for (const { client } of [url, serve]) expect((await client.put(name, 'text')).status).toBe(200);
    }
    for (const { client } of [url, serve]) expect((await client.as(added).get(name)).text).toBe('text');
    expect(deployment.logs()).not.toContain('A node cannot be used');
    expect((await url.client.as({ ...added, secretAccessKey: 'wrong' }).get(name)).code).toBe('SignatureDoesNotMatch');
  });

  test('a node that cannot read the roster is not ready, but stays healthy', async () => {
    const name = newName();
    await url.client.put(name, 'text');
    deployment.faults.when = ({ path }) => path.endsWith('roster.json');
    await vi.waitUntil(async () => !(await node.isReady()), PATIENCE);
    await node.checkHealth();
    expect((await url.client.get(name)).headers['cache-status']).toContain('no-lease');
    deployment.faults.when = () => false;
    await vi.waitUntil(node.isReady, PATIENCE);
  });

  test('a stopped node leaves the roster, and reads and writes go on without it', async () => {
    const name = newName();
    await url.client.put(name, 'text');
    expect(await node.stop()).toBe(0);
    const roster = await deployment.owner.get(deployment.template.container('Nodes').environment.FLEET_ROSTER.slice(5));
    expect(JSON.parse(roster.text).nodes).toEqual([]);
    await expect(node.checkHealth()).rejects.toThrow();
    const answer = await url.client.get(name);
    expect([answer.text, answer.cache]).toEqual(['text', 'BYPASS']);
    expect((await serve.client.get(name)).text).toBe('text');
    deployment.faults.when = ({ path }) => path.endsWith('roster.json');
    expect((await url.client.put(name, 'refused')).code).toBe('SlowDown');
    expect(await serve.stop()).toBe(0);
  });
});

test('a task that is replaced hands its cache to the new one, and passes its health check meanwhile', async () => {
  const deployment = await deployForTest({});
  const old = await deployment.startTask('Nodes');
  const url = await deployment.startFunctionUrl();
  const name = `${deployment.template.output('CacheBucket')}/object`;
  await url.client.put(name, 'text');
  await url.client.get(name);
  const successor = await deployment.startTask('Nodes');
  // A successor that does not answer keeps the old task handing over.
  successor.child.kill('SIGSTOP');
  const stopped = old.stop();
  await vi.waitUntil(async () => !(await old.isReady()), PATIENCE);
  expect(await old.isHealthy()).toBe(true);
  successor.child.kill('SIGCONT');
  expect(await stopped).toBe(0);
  // The function was idle, so its first read may still go to the task that has gone.
  await url.client.head(name);
  await vi.waitUntil(async () => (await url.client.get(name)).cache !== 'BYPASS', PATIENCE);
  await successor.stop();
  expect(successor.output.text).toMatch(/"cache.handover_bytes":4\b/);
  expect(successor.output.text).not.toMatch(/"cache.miss":/);
});

test('a buffered function counts each hit once, though it is frozen after each answer and never wakes', async () => {
  const deployment = await deployForTest({ invokeMode: 'buffered' });
  const node = await deployment.startTask('Nodes');
  const url = await deployment.startFunctionUrl();
  const name = `${deployment.template.output('CacheBucket')}/object`;
  await url.client.put(name, 'text');
  for (let i = 0; i < 6; i++) {
    url.child.kill('SIGCONT');
    await url.client.get(name);
    url.child.kill('SIGSTOP');
  }
  await node.stop();
  const { CLOUDWATCH_SERVICE } = deployment.template.container('Nodes').environment;
  const total = (metric: string) =>
    sum(extractMetrics(deployment.logs()).get(`S3Cache ${metric} service=${CLOUDWATCH_SERVICE}`));
  expect([total('cache.hit'), total('cache.miss'), total('cache.served_bytes')]).toEqual([5, 1, 20]);
});

test('a Web Function in a dry run answers from the store, and reports a mismatch at once', async () => {
  const deployment = await deployForTest({ endpoint: 'web-function', dryRun: true });
  await deployment.startTask('Nodes');
  const web = await deployment.startWebFunction();
  const name = `${deployment.template.output('CacheBucket')}/object`;
  expect((await web.client.put(name, randomBytes(7 * MiB))).status).toBe(200);
  await web.client.get(name);
  await deployment.owner.put(name, 'new');
  expect((await web.client.get(name)).text).toBe('new');
  await vi.waitUntil(() => web.output.text.includes('"cache.mismatch":1'), PATIENCE);
  expect(await web.stop()).toBe(0);
});

test("a store elsewhere is reached with its own key, and the roster stays in the stack's bucket", async () => {
  const store = await startStore();
  onTestFinished(store.close);
  const storeKeySecret = 'arn:aws:secretsmanager:us-east-1:123456789012:secret:store-AbCdEf';
  const deployment = await deployForTest({
    storeEndpoint: store.env.UPSTREAM_ENDPOINT,
    storeKeySecret,
    invokeMode: 'buffered',
  });
  deployment.secrets.put(storeKeySecret, STORE_KEY);
  await deployment.startTask('Nodes');
  const { client } = await deployment.startFunctionUrl();
  await expectCaching(client, `${await store.createBucket()}/object`);
  expect(await (await deployment.startCanary('Canary', client.url)).invoke({})).toEqual({ failed: [] });
  expect(store.requests('roster')).toEqual([]);
});

test('every metric that an alarm or a widget names has been emitted above, with the same dimensions', async () => {
  const { template } = synthesise({ privateEndpoint: true });
  const emitted = extractMetrics(logs.join('') + (await logOfAFault(template)));
  const named = namedMetrics(template).filter((id) => !id.startsWith('AWS/'));
  expect(named.length).toBeGreaterThan(25);
  expect(named.filter((id) => !emitted.has(id))).toEqual([]);
});

function namedMetrics(template: Template) {
  const ofAlarms = template
    .all('AWS::CloudWatch::Alarm')
    .flatMap((alarm) => alarm.Metrics?.flatMap(({ MetricStat }: Json) => MetricStat?.Metric ?? []) ?? alarm)
    .map((it) =>
      metricId(
        it.Namespace,
        it.MetricName,
        it.Dimensions.map(({ Name, Value }: Json) => [Name, Value]),
      ),
    );
  const ofWidgets = JSON.parse(template.one('AWS::CloudWatch::Dashboard').DashboardBody)
    .widgets.flatMap(({ properties }: Json) => properties.metrics ?? [])
    .map((row: unknown[]) => row.filter((cell) => typeof cell === 'string'))
    .filter((row: string[]) => row.length > 0)
    .map(([namespace, name, ...rest]: string[]) =>
      metricId(
        namespace,
        name,
        rest.flatMap((cell, i) => (i % 2 ? [] : [[cell, rest[i + 1]] as [string, string]])),
      ),
    );
  return [...ofAlarms, ...ofWidgets] as string[];
}

/** No request can cause a fault in the deployed code, so one is planted under a gateway in this process. */
async function logOfAFault(template: Template) {
  const settings = loadSettings(
    { ...CLIENT_ENV, UPSTREAM_ENDPOINT: 'http://127.0.0.1:1', LOG_LEVEL: 'silent' },
    'front-end',
  );
  const context = createContext(settings);
  const get = () => {
    throw new TypeError('A fault');
  };
  const view = new FleetView(fixedSource(['node'], 1), { get, keepOnly() {} }, context);
  const { path, headers } = await new RawClient('http://127.0.0.1').sign('GET', 'bucket/key');
  await new Gateway(settings, view, context).handle({ method: 'GET', path, query: '', headers, body: undefined });
  const written = vi.spyOn(process.stdout, 'write').mockReturnValue(true);
  new CloudWatchExporter(template.lambda('FunctionUrl').environment.CLOUDWATCH_SERVICE).flushIfDue(context.metrics);
  const log = written.mock.calls.map(([line]) => line).join('');
  written.mockRestore();
  return log;
}
