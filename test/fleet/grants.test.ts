import { expect, onTestFinished, test, vi } from 'vitest';
import { Grants, Holder } from '../../cache-node/grants.ts';
import { ALONE } from '../../cache-node/membership/ownership.ts';
import { every } from '../../lib/async/clock.ts';
import { HeldGrants } from '../../lib/fleet/grpc/held-grants.ts';
import type { Found } from '../../lib/fleet/peer.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { PLAIN_READ } from '../rig/plain-read.ts';
import { type SystemOptions, systemForTest } from '../rig/system.ts';
import { nodeWith } from './node-with.ts';

/** An object that the first front end serves from its copy, and a second front end. */
async function hotObject(options: SystemOptions = {}) {
  const system = await systemForTest({ nodes: 1, ...options });
  const name = system.newName();
  await system.store.direct.put(name, 'old');
  const asked = vi.spyOn(system.nodes[0].node, 'read');
  const isAskedFor = async () => {
    const before = asked.mock.calls.length;
    expect((await system.client.get(name)).text).toBe('old');
    return asked.mock.calls.length > before;
  };
  for (let i = 0; i < 3; i++) await isAskedFor();
  return { system, name, isAskedFor, other: await system.addFrontEnd() };
}

test('a hot object is served without asking its owner, which still counts the reads', async () => {
  const { system, name, isAskedFor } = await hotObject();
  let reads = 3;
  await vi.waitUntil(async () => ++reads && !(await isAskedFor()), { interval: 1 });
  const { nodes } = JSON.parse((await system.client.get('_cache/stats', { query: { hottest: '1' } })).text);
  expect(nodes[0].stats).toMatchObject({ hits: reads - 1, misses: 1, hottest: [{ name, reads }] });
});

test.each([
  ['with FLEET_GRANTS=false', { env: { FLEET_GRANTS: 'false' } }],
  ['under a rule that revalidates', { env: { CACHE_REVALIDATE: 'true' } }],
])('%s, every read asks the owner', async (_, options) => {
  const { isAskedFor } = await hotObject(options);
  for (let i = 0; i < 5; i++) expect(await isAskedFor()).toBe(true);
});

test.each([
  ['a write', (other, name) => other.client.put(name, 'new')],
  ['a purge', (other, name) => other.client.send('POST', '_cache/purge', { query: { prefix: name.slice(0, -3) } })],
  ['a read that says no-cache', (other, name) => other.client.get(name, { headers: { 'cache-control': 'no-cache' } })],
])('%s through another front end takes the grant back', async (_, change) => {
  const { system, name, other, isAskedFor } = await hotObject();
  await vi.waitUntil(async () => !(await isAskedFor()), { interval: 1 });
  await system.store.direct.put(name, 'new');
  expect((await change(other, name)).status).toBe(200);
  expect((await system.client.get(name)).text).toBe('new');
});

test('a grant ends with the TTL', async () => {
  const { clock, node, put, reply } = nodeWith({ CACHE_TTL_SECONDS: '10' });
  onTestFinished(() => node.close());
  put('k');
  await reply('k');
  await clock.advance(9000);
  const { grant } = (await node.read({ ...PLAIN_READ, name: 'b/k', wantsGrant: true })) as Found;
  expect(grant.ms).toBeGreaterThan(900);
  expect(grant.ms).toBeLessThan(1000);
});

/** A front end's end of a stream, whose renewals take this long. */
function heldWith(renewalMs: number) {
  const clock = new FakeClock();
  const renew = () => new Promise<number>((resolve) => clock.after(renewalMs, () => resolve(750)));
  return { clock, held: new HeldGrants({ renew, report() {} }, clock) };
}

test('a term counts from when the front end asked, and a grant ends with its own time', async () => {
  const { clock, held } = heldWith(700);
  const [lasting, brief] = [60_000, 720].map((ms) => held.expect('b/k')({ slot: 1, ms }));
  expect(lasting.use()).toBe(false);
  await clock.advance(710);
  expect([lasting.use(), brief.use()]).toEqual([true, true]);
  await clock.advance(20);
  expect([lasting.use(), brief.use()]).toEqual([true, false]);
  await clock.advance(30);
  expect(lasting.use()).toBe(false);
});

test('a recall that overtakes a grant still applies to it, and grants end with their stream', async () => {
  const { clock, held } = heldWith(1);
  const answers = [held.expect('b/k'), held.expect('b/other')];
  held.recall({ serial: 1, slots: [0], all: false });
  const grants = answers.map((toGrant, slot) => toGrant({ slot, ms: 60_000 }));
  await clock.advance(2);
  expect(grants.map((grant) => grant.use())).toEqual([false, true]);
  held.close();
  expect(grants[1].use()).toBe(false);
});

test('a silent front end holds up the writes of what was granted, for one term and once', async () => {
  const clock = new FakeClock();
  const grants = new Grants(750, ALONE, clock);
  const silent = new Holder(() => {});
  grants.renew(silent);
  for (const name of ['b/k', 'b/later']) grants.give(name, Infinity);
  const isBack = (name: string) => grants.areBack(grants.recall([name]));
  // The second write finds the grant recalled already, and has to wait all the same.
  expect([isBack('b/k'), isBack('b/k'), isBack('b/cold')]).toEqual([false, false, true]);
  await clock.advance(750);
  expect([isBack('b/k'), isBack('b/later')]).toEqual([true, true]);
});

test('a front end that renews but is slow to answer loses its terms, so that a purge gets through', async () => {
  const clock = new FakeClock();
  const grants = new Grants(750, ALONE, clock);
  const slow: Holder = new Holder(({ serial }) => clock.after(400, () => grants.answered(slow, serial)));
  onTestFinished(every(clock, 100, () => void grants.renew(slow)));
  await clock.advance(100);
  while (clock.now() < 5000 && !(await clock.run(grants.comeBack(grants.recallAll()))));
  expect(clock.now()).toBeLessThan(1200);
});
