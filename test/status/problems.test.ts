import { Readable } from 'node:stream';
import { expect, it, onTestFinished, vi } from 'vitest';
import { formerNodes } from '../../cli/health/departures.ts';
import { findProblems } from '../../cli/health/problems.ts';
import { Client } from '../../cli/operate/client.ts';
import { fetchStats } from '../../cli/operate/stats.ts';
import { statusReporter } from '../../cli/status/reporter.ts';
import { formatRoster, newRoster, nextEpoch, parseRoster } from '../../lib/fleet/roster.ts';
import { meteredUpstream } from '../../lib/s3/upstream/metered.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { CLIENT_KEY, RawClient } from '../rig/client.ts';
import { refuse, resetting } from '../rig/store.ts';
import { systemForTest } from '../rig/system.ts';

const PATIENCE = { timeout: 15_000, interval: 100 };
const NO_STORE = { headers: { 'cache-control': 'no-store' } };

const stats = ({ url }) =>
  fetchStats(new Client({ endpoint: new URL(url), region: 'us-east-1', key: CLIENT_KEY, timeoutMs: 20_000 }), 0);
const problemsOf = async (system) => (await stats(system)).problems;
const status = ({ settings, context, view }) =>
  statusReporter(settings, context.clock, {
    role: 'front-end',
    shown: view,
    snapshots: async () => context.metrics.snapshot(),
    vitals: () => [context.metrics.vitals.read()],
  })();
const judge = (metrics: Metrics) => {
  const nodes = [{ address: 'a', stats: { vitals: metrics.vitals.read() } }];
  return findProblems({ own: [], nodes, former: [], rosterFault: undefined }).map(({ kind }) => kind);
};

it("a front end shows its node's trouble with the store, without the object's name, until the store is well", async () => {
  const system = await systemForTest({ nodes: 1 });
  const name = system.newName();
  for (const [fault, kind, words] of [
    [refuse(500, 'InternalError'), 'store-fails', /status 500/],
    [resetting, 'store-fails', /ECONNRESET/],
    [refuse(403, 'InvalidAccessKeyId'), 'store-refuses', /InvalidAccessKeyId.*UPSTREAM_ACCESS_KEY_ID/],
    [refuse(403, 'AccessDenied'), 'store-refuses', /AccessDenied.*rights/],
  ]) {
    const heal = system.store.intercept(name, fault);
    await system.client.get(name);
    heal();
    const { problems, server } = await status(system);
    const problem = problems.find(({ where }) => where.includes(system.nodes[0].address));
    expect(problem).toMatchObject({ kind, severity: 'error' });
    expect(problem.message + problem.advice).toMatch(words);
    expect(server.storeErrors).toBeGreaterThan(0);
    expect(JSON.stringify(problems)).not.toContain(system.bucket);
    expect(await problemsOf(system)).toEqual(problems);
  }
  await system.client.put(name, 'text');
  await system.client.get(name);
  expect(await problemsOf(system)).toMatchObject([{ kind: 'store-unsteady', severity: 'warning' }]);
});

it('asks a failing store again for whoever looks, so that an idle cache is neither well too soon nor ill for ever', async () => {
  const clock = new FakeClock();
  const metrics = new Metrics(clock);
  let answer = 500;
  const send = vi.fn(async () => ({ status: answer, headers: {}, body: Readable.from([]), discard() {} }));
  const upstream = meteredUpstream({ send }, { clock, metrics, log: createLog('silent') }, () => undefined);
  await upstream.send({ method: 'PUT', bucket: 'b', key: 'k', params: [], headers: {} });
  const afterAnHour = async () => {
    await clock.advance(3_600_000);
    for (let look = 0; look < 5; look++) judge(metrics);
    await clock.advance(100);
    return judge(metrics);
  };
  expect(await afterAnHour()).toEqual(['store-fails']);
  answer = 206;
  expect([await afterAnHour(), await afterAnHour()]).toEqual([[], []]);
  expect(send.mock.calls.map(([{ method }]) => method)).toEqual(['PUT', 'GET', 'GET']);
});

it('tells the causes of bypasses apart, and counts them in the hit ratio', async () => {
  const system = await systemForTest({ nodes: 1 });
  const [plain, marked] = [system.newName(), system.newName()];
  await system.client.put(plain, 'text');
  await system.client.put(marked, 'text', NO_STORE);
  for (let i = 0; i < 10; i++) await system.client.get(plain);
  for (const name of [marked, marked, `${system.bucket}/a//b`]) await system.client.get(name);
  expect(await problemsOf(system)).toEqual([]);
  for (let i = 0; i < 37; i++) await system.client.get(plain, NO_STORE);

  const { totals, bypasses, problems } = await status(system);
  expect(totals).toMatchObject({ hits: 9, misses: 1, bypasses: 40 });
  expect(bypasses.map(({ reason, reads, meaning }) => `${reads} ${reason}: ${meaning}`)).toEqual([
    expect.stringMatching(/^37 no-store: the request says/),
    expect.stringMatching(/^2 no-store: the object was stored/),
    expect.stringMatching(/^1 request: its object key has/),
  ]);
  expect(problems).toMatchObject([{ kind: 'bypasses', message: expect.stringMatching(/^40 of the last 50 reads/) }]);
  const { total } = await stats(system);
  expect(total).toMatchObject({ hitRatio: 0.9, readHitRatio: 0.18, bypassReasons: { 'no-store': 39, request: 1 } });
});

it('counts a read of a dry run once, as what it would have been', async () => {
  const system = await systemForTest({ nodes: 0, env: { CACHE_DRYRUN: 'true' } });
  const name = system.newName();
  await system.client.put(name, 'text');
  for (let i = 0; i < 25; i++) await system.client.get(name);
  const totals = { hits: 24, misses: 1, bypasses: 0, bytesFromCache: 96, bytesFromStore: 4, dryRunReads: 25 };
  expect(await status(system)).toMatchObject({ isDryRun: true, problems: [], totals });
  expect(await stats(system)).toMatchObject({ total: { readHitRatio: 0.96 }, usage: { buckets: [{ reads: 25 }] } });
});

it('names a wrong token on both sides, and requests that were turned away', async () => {
  const system = await systemForTest({ nodes: 1 });
  const stranger = await system.addFrontEnd({ FLEET_TOKEN: 'another-token' });
  expect(await problemsOf(stranger)).toMatchObject([
    { kind: 'node-refuses', message: expect.stringContaining('FLEET_TOKEN'), where: [system.nodes[0].address] },
  ]);
  const slow = { accessKeyId: 'slow', secretAccessKey: 'slow-secret', access: 'read', requestsPerSecond: 0.01 };
  const limited = await system.addFrontEnd({ CLIENT_KEYS: JSON.stringify([slow]) });
  for (let i = 0; i < 3; i++) await new RawClient(limited.url, slow).get(system.newName());
  expect((await problemsOf(limited)).map(({ kind }) => kind)).toEqual(['requests-refused', 'callers-refused']);
});

it('takes a join and a planned stop for no problem, and a node that cannot read the roster for one', async () => {
  const system = await systemForTest({ nodes: 1, roster: true });
  const [first] = system.nodes;
  const second = await system.addNode();
  expect(await problemsOf(system)).toEqual([]);
  await second.close(100);
  expect(await stats(system)).toMatchObject({
    problems: [],
    formerNodes: [{ address: second.address, state: 'stopped' }],
  });

  onTestFinished(system.store.intercept('roster.json', refuse(403, 'AccessDenied')));
  await vi.waitFor(async () => {
    expect(await problemsOf(system)).toMatchObject([
      { kind: 'no-roster', message: expect.stringContaining('(AccessDenied)'), where: [first.address] },
      { kind: 'roster-unreadable' },
    ]);
  }, PATIENCE);
});

it('a node with a wrong token says so itself, and is not taken for lost', async () => {
  const system = await systemForTest({ nodes: 1, roster: true });
  const odd = await system.addNode({ FLEET_TOKEN: 'another-token' });
  await vi.waitFor(() => expect(judge(odd.context.metrics)).toContain('refused-by-nodes'), PATIENCE);
  const { problems, formerNodes } = await stats(system);
  expect(problems).toContainEqual(expect.objectContaining({ kind: 'node-refuses', where: [odd.address] }));
  expect(formerNodes).toEqual([]);
});

it('misses a lost node for a day, or until the fleet has its size again', () => {
  const states = (roster, hours = 0) =>
    formerNodes(parseRoster(formatRoster(roster)).departures ?? [], hours * 3_600_000).map(({ state }) => state);
  const lost = nextEpoch(nextEpoch(newRoster(1000), ['a', 'b', 'c']), ['a', 'c'], {
    node: 'b',
    at: 0,
    reason: 'unreachable',
  });
  expect([0, 23, 25].map((hours) => states(lost, hours))).toEqual([['lost'], ['lost'], []]);
  expect(states(nextEpoch(lost, ['a', 'b', 'c']))).toEqual([]);
  expect(states(nextEpoch(lost, ['a', 'c', 'd']))).toEqual(['replaced']);
  const rolled = nextEpoch(nextEpoch(lost, ['a'], { node: 'c', at: 0, reason: 'stopped' }), ['a', 'd']);
  expect(states(rolled)).toEqual(['stopped', 'lost']);
  expect(parseRoster(formatRoster({ ...lost, departures: [{ node: 7 }] }))).toMatchObject({ nodes: ['a', 'c'] });
});

it.each([
  ['cache.disk_fault', 'write', 1, ['disk-fails']],
  ['cache.disk_fault', 'skipped', 1, []],
  ['cache.surplus_connection', '', 1, ['connections-refused']],
  ['cache.refused', 'AccessDenied', 1, []],
  ['cache.prefetch_bytes', 'wasted', 1 << 20, []],
  ['cache.prefetch_bytes', 'wasted', 64 << 20, ['guesses-wasted']],
  ['cache.bypass', 'settling', 1000, []],
])('%s %s of %i is %j for a minute', async (name, label, amount, kinds) => {
  const clock = new FakeClock();
  const metrics = new Metrics(clock);
  metrics.countTrouble(name, amount, label);
  await clock.advance(55_000);
  expect(judge(metrics)).toEqual(kinds);
  await clock.advance(10_000);
  expect(judge(metrics)).toEqual([]);
});

it('takes one failure among many requests to the store for no problem, and three in a row for one', () => {
  const metrics = new Metrics();
  const condition = { kind: 'store-fails', cause: 'status 500', advice: '', times: 1 };
  metrics.vitals.watch(() => condition);
  metrics.vitals.count('store.asked', 1000);
  metrics.vitals.count('store.failed');
  expect(judge(metrics)).toEqual([]);
  condition.times = 3;
  expect(judge(metrics)).toEqual(['store-fails']);
});
