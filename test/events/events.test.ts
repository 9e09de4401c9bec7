import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Invalidator } from '../../front-end/events/invalidator.ts';
import { parseEvents } from '../../front-end/events/parse.ts';
import { eventsHandler } from '../../lambda/events-handler.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { freePort } from '../../lib/net/address.ts';
import { splitName } from '../../lib/s3/target.ts';
import { spawnServe } from '../rig/cli.ts';
import { exchange, RawClient } from '../rig/client.ts';
import { type System, systemForTest, useSystem } from '../rig/system.ts';

const formEncode = (key: string) => new URLSearchParams({ key }).toString().slice('key='.length);
const record = (bucket: string, key: string, eventName = 'ObjectCreated:Put') => ({
  eventName,
  eventTime: new Date(Date.now() - 2000).toISOString(),
  s3: { bucket: { name: bucket }, object: { key } },
});
const notification = (name: string) => ({ Records: [record(splitName(name).bucket, formEncode(splitName(name).key))] });
const eventBridge = (name: string) => {
  const { bucket, key } = splitName(name);
  return {
    source: 'aws.s3',
    'detail-type': 'Object Deleted',
    time: new Date().toISOString(),
    detail: { bucket: { name: bucket }, object: { key } },
  };
};
const sqs = (...bodies: unknown[]) => ({
  Records: bodies.map((body, i) => ({
    messageId: `m${i}`,
    eventSource: 'aws:sqs',
    body: typeof body === 'string' ? body : JSON.stringify(body),
  })),
});

/** An object whose cached copy is out of date. */
async function outdated(system: System, stem = 'dir/a b+c é%41', client = system.client) {
  const name = system.newName(stem);
  await system.store.direct.put(name, 'old');
  await client.get(name);
  await system.store.direct.put(name, 'new');
  expect((await client.get(name)).text).toBe('old');
  return name;
}

const handlerOf = (system: System) => eventsHandler(new Invalidator(system.view, system.context));

describe('the events Lambda', () => {
  const system = useSystem();

  test.each([
    ['a bare notification', notification],
    ['a notification in SQS', (name: string) => sqs(notification(name))],
    [
      'a notification in SNS',
      (name: string) => ({
        Records: [{ EventSource: 'aws:sns', Sns: { Message: JSON.stringify(notification(name)) } }],
      }),
    ],
    [
      'a notification in SNS in SQS',
      (name: string) => sqs({ Type: 'Notification', Message: JSON.stringify(notification(name)) }),
    ],
    ['an EventBridge event', eventBridge],
    ['an EventBridge event in SQS', (name: string) => sqs(eventBridge(name))],
  ])('makes a direct write visible by %s', async (_, wrap) => {
    const name = await outdated(system);
    expect(await handlerOf(system)(wrap(name))).toEqual({ batchItemFailures: [] });
    expect((await system.client.get(name)).text).toBe('new');
  });

  test('takes the test event, and measures the lag of real ones', async () => {
    expect(await handlerOf(system)(sqs({ Service: 'Amazon S3', Event: 's3:TestEvent', Bucket: 'b' }))).toEqual({
      batchItemFailures: [],
    });
    expect(
      system.context.metrics.snapshot().find(({ name }) => name === 'cache.event_lag')?.value,
    ).toBeGreaterThanOrEqual(2000);
  });

  test('sends each node one batch', async () => {
    const calls = system.nodes.map(({ node }) => vi.spyOn(node, 'change'));
    await handlerOf(system)(sqs(...Array.from({ length: 100 }, () => notification(system.newName()))));
    expect(calls.map((call) => call.mock.calls.length)).toEqual([1, 1, 1]);
  });

  test('reports what is malformed, and invalidates the rest', async () => {
    const [first, second] = [await outdated(system), await outdated(system)];
    const result = await handlerOf(system)(
      sqs('{not json', notification(first), {
        Records: [{ s3: 7 }, null, record('bucket', '\ud800'), ...notification(second).Records],
      }),
    );
    expect(result).toEqual({ batchItemFailures: [{ itemIdentifier: 'm0' }, { itemIdentifier: 'm2' }] });
    for (const name of [first, second]) expect((await system.client.get(name)).text).toBe('new');
  });
});

test('an invalidation that a node did not confirm is reported, so that it comes again', async () => {
  const system = await systemForTest({ env: { FLEET_LEASE_SECONDS: '0.2' } });
  const names = Array.from({ length: 60 }, () => system.newName());
  const lost = system.nodes[0];
  await lost?.close();
  const isLost = (name: string) => system.view.current?.ring.nodeFor(name) === lost?.address;
  const { batchItemFailures } = await handlerOf(system)(sqs(...names.map(notification)));
  expect(batchItemFailures).toEqual(names.flatMap((name, i) => (isLost(name) ? [{ itemIdentifier: `m${i}` }] : [])));
  await expect(handlerOf(system)(notification(names.find(isLost) as string))).rejects.toThrow('did not confirm');
});

describe('POST /events', () => {
  const system = useSystem({ nodes: 0 });

  async function serve(env: Record<string, string>) {
    const admin = `127.0.0.1:${await freePort()}`;
    const server = await spawnServe({ ...system.env, ADMIN_ADDR: admin, ...env });
    onTestFinished(() => void server.stop('SIGKILL'));
    const post = async (target: string, body: unknown, headers?: Record<string, string>) =>
      (
        await exchange(
          `http://${admin}`,
          'POST',
          target,
          headers,
          typeof body === 'string' ? body : JSON.stringify(body),
        )
      ).status;
    return { client: new RawClient(server.url), post };
  }

  test('needs the token, as a bearer token or in the URL, and says what it cannot read', async () => {
    const { client, post } = await serve({ EVENTS_TOKEN: 'to+ken=' });
    const [first, second] = [await outdated(system, 'a', client), await outdated(system, 'b', client)];
    expect([
      await post('/events', notification(first)),
      await post('/events?token=other', notification(first)),
    ]).toEqual([401, 401]);
    expect((await client.get(first)).text).toBe('old');
    expect(await post('/events', notification(first), { authorization: 'Bearer to+ken=' })).toBe(200);
    expect(await post('/events?token=to+ken=', { Records: [{}, ...notification(second).Records] })).toBe(200);
    for (const name of [first, second]) expect((await client.get(name)).text).toBe('new');
    expect([
      await post('/events?token=to%2Bken%3D', 'nonsense'),
      await post('/events?token=to+ken=', ' '.repeat(5 * MiB)),
    ]).toEqual([400, 413]);
  });

  test('answers 503 when the fleet does not confirm', async () => {
    const { post } = await serve({ EVENTS_TOKEN: 't', FLEET_NODES: '127.0.0.1:1', FLEET_LEASE_SECONDS: '0.1' });
    expect(await post('/events?token=t', notification('bucket/key'))).toBe(503);
  });
});

describe('the parser', () => {
  test('finds any key, form-encoded as by S3 or raw as by Ceph', () => {
    const keys = fc.string({
      unit: fc.oneof(
        fc.constantFrom('%', '+', ' ', '/', '%41', '%zz', '%C3'),
        fc.string({ unit: 'binary', maxLength: 1 }),
      ),
      maxLength: 30,
    });
    const property = fc.asyncProperty(
      keys,
      fc.constantFrom(formEncode, encodeURIComponent, String),
      async (key, spell) => {
        fc.pre(key !== '');
        expect((await parseEvents([{ Records: [record('bucket', spell(key))] }]))[0].names).toContain(`bucket/${key}`);
      },
    );
    return fc.assert(property, { seed: 1, numRuns: 500 });
  });

  test('keeps a good record whatever stands beside it', () => {
    const field = fc.constantFrom(
      'Records',
      'body',
      'Message',
      'Sns',
      's3',
      'detail',
      'bucket',
      'object',
      'name',
      'key',
      'eventName',
      'time',
    );
    const property = fc.asyncProperty(fc.anything({ key: field, maxDepth: 4 }), async (junk) => {
      expect((await parseEvents([{ Records: [junk, record('bucket', 'key')] }]))[0].names).toContain('bucket/key');
    });
    return fc.assert(property, { seed: 2, numRuns: 500 });
  });

  test("ignores MinIO's reports of reads", async () => {
    expect((await parseEvents([{ Records: [record('bucket', 'key', 's3:ObjectAccessed:Get')] }]))[0]).toMatchObject({
      names: new Set(),
      malformed: 0,
    });
  });
});
