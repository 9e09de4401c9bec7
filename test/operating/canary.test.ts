import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { type Outcome, runCanary, type Surroundings } from '../../cli/canary/canary.ts';
import { Invalidator } from '../../front-end/events/invalidator.ts';
import type { CanaryPlan } from '../../lib/deployment/canary.ts';
import { freePort } from '../../lib/net/address.ts';
import type { ClientKey } from '../../lib/settings/settings.ts';
import { IS_LONG, sample } from '../rig/long.ts';
import { STORE_KEY } from '../rig/store.ts';
import { type System, startSystem } from '../rig/system.ts';
import { behind, type Meddler } from './operate.ts';

const [OWN, FIRST, SECOND] = ['own-bucket', 'first-bucket', 'second-bucket'];
const KEYS: Record<string, ClientKey> = {
  reader: {
    accessKeyId: 'READER',
    secretAccessKey: 'reads',
    access: 'read',
    prefixes: [`${OWN}/canary/`, `${FIRST}/s3-cache-canary/`, `${SECOND}/s3-cache-canary/`],
  },
  writer: { accessKeyId: 'WRITER', secretAccessKey: 'writes', access: 'write', prefixes: [`${OWN}/canary/`] },
};
const subscription = {
  queueArn: 'arn:aws:sqs:us-east-1:1:ours',
  events: ['s3:ObjectCreated:*', 's3:ObjectRestore:Post'],
};

const toQueue = (events: string[], more = '', queue = subscription.queueArn) =>
  `<QueueConfiguration><Queue>${queue}</Queue>${events.map((it) => `<Event>${it}</Event>`).join('')}${more}</QueueConfiguration>`;
const prefixed = (prefix: string) =>
  `<Filter><S3Key><FilterRule><Name>Prefix</Name><Value>${prefix}</Value></FilterRule></S3Key></Filter>`;
const SUBSCRIBED = subscription.events.map((event) => toQueue([event])).join('');

/** A cache as the stack would deploy it.  */
async function startStack(env = {}) {
  const system = await startSystem({ nodes: 1, env: { CLIENT_KEYS: JSON.stringify(Object.values(KEYS)), ...env } });
  for (const name of [OWN, FIRST, SECOND]) await system.store.createBucket({ name });
  return system;
}

async function stackForTest(env: object) {
  const system = await startStack(env);
  onTestFinished(() => system.close());
  return system;
}

/** For tests that are not about the way to the endpoint. */
const skip: CanaryPlan['skip'] = ['odd-keys', 'empty-replies', 'content-length'];

interface Given extends Partial<CanaryPlan> {
  /** The second bucket's notification configuration. */
  configuration?: string;
  eventsArrive?: boolean;
  surroundings?: Partial<Surroundings>;
}

async function run(
  system: System,
  { configuration = SUBSCRIBED, eventsArrive = true, surroundings, ...plan }: Given = {},
) {
  const { store } = system;
  const undo = [
    store.intercept('?notification', ({ url, outgoing }) =>
      outgoing.end(
        `<NotificationConfiguration>${url.includes(SECOND) ? configuration : SUBSCRIBED}</NotificationConfiguration>`,
      ),
    ),
    store.intercept(`PUT /${OWN}/`, async ({ url, ask, pass }) => {
      const response = await ask();
      const s3 = { bucket: { name: OWN }, object: { key: url.slice(OWN.length + 2).split('?')[0] } };
      if (eventsArrive) await new Invalidator(system.view, system.context).invalidate([{ Records: [{ s3 }] }]);
      await pass(response);
    }),
  ];
  const outcomes: Outcome[] = [];
  await runCanary(
    {
      service: 'test',
      endpoint: 'public',
      url: system.url,
      readerSecret: 'reader',
      writerSecret: 'writer',
      subscription,
      eventTimeoutMs: 100,
      skip: [],
      ...plan,
    },
    {
      s3: { endpoint: new URL(store.env.UPSTREAM_ENDPOINT), region: 'us-east-1', key: STORE_KEY, timeoutMs: 20_000 },
      readKeys: async (secret) => [KEYS[secret] as ClientKey],
      signal: new AbortController().signal,
      ...surroundings,
    },
    (outcome) => outcomes.push(outcome),
  );
  for (const step of undo) step();
  const named = (status: string) => outcomes.filter((it) => it.status === status).map(({ name }) => name);
  const failure = outcomes.find(({ status }) => status === 'fail');
  return { passed: named('pass'), skipped: named('skip'), failed: named('fail'), failure };
}

let system: System;
beforeAll(async () => {
  system = await startStack();
});
afterAll(() => system.close());

it('passes a sound stack, writes only under its prefix, and leaves nothing', async () => {
  const before = system.store.requests('').length;
  expect(await run(system)).toEqual({
    passed: [
      'notifications',
      'node-access',
      'signing',
      'hits',
      'odd-keys',
      'empty-replies',
      'content-length',
      'events',
    ],
    skipped: [],
    failed: [],
  });
  const allowed = [
    /^\w+ \/own-bucket\/canary\//,
    /^GET \/own-bucket\/?\?.*prefix=canary%2F/,
    /^GET \/\w+-bucket(\/?\?notification=?|\/s3-cache-canary\/[\w-]{36})$/,
  ];
  const requests = system.store
    .requests('')
    .slice(before)
    .map(({ method, url }) => `${method} ${url}`);
  expect(requests.filter((request) => !allowed.some((form) => form.test(request)))).toEqual([]);
  expect((await system.store.direct.delete(OWN)).status).toBe(204);
  await system.store.createBucket({ name: OWN });
});

describe('notifications', () => {
  const check = (configuration: string, more = {}) => run(system, { configuration, url: undefined, ...more });

  it.each([
    ['removed', ''],
    ['sent to another queue', toQueue(subscription.events, '', 'arn:aws:sqs:us-east-1:1:ours-too')],
    ['kept to a prefix', toQueue(subscription.events, prefixed('uploads/'))],
    ['narrowed to one kind of write', toQueue(['s3:ObjectCreated:Put', 's3:ObjectRestore:Post'])],
    ['replaced by EventBridge', '<EventBridgeConfiguration/>'],
  ])('fails for the bucket whose subscription was %s', async (_, configuration) => {
    expect((await check(configuration)).failure).toMatchObject({
      name: 'notifications',
      detail: expect.stringMatching(/^second-bucket: it does not send s3:ObjectCreated:\*[^;]*$/),
      advice: expect.stringContaining('subscription back'),
    });
  });

  it('accepts the same subscription in other words, beside those of others', async () => {
    const ours = toQueue(['s3:ObjectRestore:*', 's3:ObjectCreated:*'], prefixed(''));
    expect((await check(toQueue(['s3:Replication:*'], '', 'theirs') + ours)).passed).toEqual(['notifications']);
  });

  it('names only the bucket that does not send to EventBridge', async () => {
    const { failure } = await check('<EventBridgeConfiguration></EventBridgeConfiguration>', {
      subscription: 'eventbridge',
    });
    expect(failure?.detail).toBe('first-bucket: it does not send events to EventBridge');
  });
});

it('fails when the event of a write around the cache does not arrive', async () => {
  const { failed, failure } = await run(system, { eventsArrive: false, skip });
  expect(failed).toEqual(['events']);
  expect(failure?.advice).toContain('event source');
});

it.runIf(IS_LONG)('does not take the end of a TTL for an event', async () => {
  const shortLived = await stackForTest({ CACHE_TTL_SECONDS: '0.3' });
  const { skipped } = await run(shortLived, { eventsArrive: false, eventTimeoutMs: 20_000, skip });
  expect(skipped).toEqual(['events']);
});

it.each(sample(['false', 'true']))(
  'fails when the store refuses the nodes alone, with CACHE_DRYRUN=%s',
  async (CACHE_DRYRUN) => {
    const stack = await stackForTest({ CACHE_DRYRUN });
    let asked = 0;
    // The node asks first, and then the front end.
    stack.store.intercept(`GET /${SECOND}/s3-cache-canary/`, ({ outgoing, pass }) =>
      asked++ === 0 ? outgoing.writeHead(403).end() : pass(),
    );
    const { failed, failure } = await run(stack, { skip });
    expect(failed).toEqual(['node-access']);
    expect(failure?.detail).toMatch(/^second-bucket: .*its node could not fetch it/);
  },
);

it('fails for a bucket that has gone', async () => {
  await system.store.direct.delete(SECOND);
  onTestFinished(async () => void (await system.store.createBucket({ name: SECOND })));
  expect((await run(system, { skip })).failure?.detail).toMatch(/^second-bucket: 404 NoSuchBucket/);
});

it.each(
  sample([
    [{ CACHE_DRYRUN: 'true' }, ['events']],
    [{ CACHE_REVALIDATE: 'true' }, ['events']],
    [{ CACHE_ENABLED: 'false' }, ['node-access', 'hits', 'events']],
    [{ CACHE_RULES: `[{"prefix":"${OWN}/","cache":false}]` }, ['hits', 'events']],
  ]),
)('raises no alarm over %j', async (env, skipped) => {
  expect(await run(await stackForTest(env))).toMatchObject({ failed: [], skipped });
});

it.each(
  sample<[string, Meddler]>([
    [
      'content-length',
      async (request, next) => {
        const response = await next(request);
        if (request.method === 'HEAD') response.headers['content-length'] = '0';
        return response;
      },
    ],
    ['odd-keys', (request, next) => next({ ...request, path: request.path.replace('/x/../', '/') })],
  ]),
)('fails %s behind an endpoint that breaks it, unless told to skip that', async (name, meddler) => {
  const { url } = await behind(meddler, (request) => system.gateway.handle(request));
  expect((await run(system, { url })).failed).toEqual([name]);
  expect((await run(system, { url, skip: [name as 'hits'] })).failed).toEqual([]);
});

it('still checks the subscriptions when the endpoint does not answer', async () => {
  const url = `http://127.0.0.1:${await freePort()}`;
  expect(await run(system, { url })).toMatchObject({ passed: ['notifications'], failed: ['node-access', 'signing'] });
});

it.runIf(IS_LONG)('expects no events where the stack has none', async () => {
  const { passed, failed } = await run(system, { subscription: undefined, eventsArrive: false, configuration: '' });
  expect([passed.length, failed]).toEqual([6, []]);
});

it('writes nothing for a store elsewhere, and still notices an access key that is refused', async () => {
  const elsewhere = { writerSecret: undefined, subscription: undefined };
  const writes = system.store.requests('PUT ').length;
  expect(await run(system, elsewhere)).toMatchObject({ passed: ['node-access', 'front-end'], failed: [] });
  expect(system.store.requests('PUT ')).toHaveLength(writes);
  const readKeys = async () => [{ ...KEYS.reader, secretAccessKey: 'old' } as ClientKey];
  expect((await run(system, { ...elsewhere, surroundings: { readKeys } })).failed).toEqual([
    'node-access',
    'front-end',
  ]);
});

it.each<[string, Partial<Surroundings>]>([
  ['a secret cannot be read', { readKeys: () => Promise.reject(new Error('Not authorized')) }],
  ['it runs out of time', { signal: AbortSignal.abort() }],
])('reports a failure when %s', async (_, surroundings) => {
  expect((await run(system, { surroundings })).failed).toContain('run');
});
