// One accident at a time in the simulated world, and how long the fleet takes to get over it.
import { expect, test } from 'vitest';
import { LeasedOwnership } from '../../cache-node/membership/ownership.ts';
import { every, sleep } from '../../lib/async/clock.ts';
import { Ring } from '../../lib/fleet/ring.ts';
import { formatRoster, newRoster, nextEpoch, parseRoster, type Roster } from '../../lib/fleet/roster.ts';
import { SharedReads } from '../../lib/fleet/shared-reads.ts';
import { EMPTY_SHA256, Signer } from '../../lib/s3/auth/sigv4.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { LEASE_MS, Network } from './network.ts';
import { BUCKET } from './store.ts';
import { addressOf, CLIENT_KEY, nameAt, World } from './world.ts';

const ownerAmong = (nodes: string[], key: string) =>
  nameAt(new Ring(nodes.map(addressOf)).nodeFor(`${BUCKET}/${key}`) as string);

async function settledWorld(nodes = ['a', 'b', 'c']) {
  const world = new World(new Network(1));
  const { clock } = world.network;
  for (const name of nodes) void world.startNode(name);
  await clock.advance(2 * LEASE_MS);
  await clock.run(world.startFrontEnd('x'));

  async function begin(method: string, key: string, frontEnd = 'x') {
    const request = {
      method,
      path: `/${BUCKET}/${key}`,
      query: '',
      headers: { host: 'cache', 'content-length': '0' },
    };
    const signed = new Signer('us-east-1').sign({ ...request, payloadHash: EMPTY_SHA256 }, CLIENT_KEY);
    const began = clock.now();
    const response = await world.frontEnds.get(frontEnd)?.running?.handle({ ...request, headers: signed });
    return {
      ...(response as { status: number; headers: Record<string, string> }),
      leases: (clock.now() - began) / LEASE_MS,
    };
  }
  const send = (...request: Parameters<typeof begin>) => clock.run(begin(...request));
  const putAtOnce = async (count: number) =>
    (await clock.run(Promise.all(Array.from({ length: count }, (_, i) => begin('PUT', `k${i}`))))).map(
      ({ status }) => status,
    );
  /** Collects every node that is out of the roster at some moment from now on. */
  function watchRemovals() {
    const removed = new Set<string>();
    every(clock, LEASE_MS / 10, () => {
      for (const name of nodes) if (!members().includes(name)) removed.add(name);
    });
    return removed;
  }
  const keyOf = (owner: string, among = nodes) =>
    Array.from({ length: 99 }, (_, i) => `k${i}`).find((key) => ownerAmong(among, key) === owner) as string;
  const roster = () => parseRoster(world.store.roster?.text ?? '') as Roster;
  const members = () => roster().nodes.map(nameAt);
  const kill = (name: string) => world.nodes.get(name)?.process.kill(Infinity);
  return { world, clock, cuts: world.network.cuts, send, putAtOnce, watchRemovals, keyOf, roster, members, kill };
}

type Settled = Awaited<ReturnType<typeof settledWorld>>;

test.each([
  ['is dead', ({ kill }: Settled) => kill('b')],
  ['is cut off from this front end', ({ cuts }: Settled) => cuts.add('x>b')],
  ['cannot reach the store', ({ cuts, clock }: Settled) => cuts.add('b>store') && clock.advance(LEASE_MS)],
])(
  'when an owner %s, a write to its key ends within three leases, and other keys keep hitting',
  async (_, accident) => {
    const settled = await settledWorld();
    const { send, keyOf } = settled;
    await send('PUT', keyOf('a')).then(() => send('GET', keyOf('a')));
    await accident(settled);
    const write = await send('PUT', keyOf('b'));
    expect([write.status, write.leases < 3, settled.members()]).toEqual([200, true, ['a', 'c']]);
    expect((await send('GET', keyOf('a'))).headers['x-cache']).toBe('HIT');
  },
);

test('with no writes, the others remove a node that cannot reach the store, and it returns when it can', async () => {
  const { clock, cuts, members } = await settledWorld();
  cuts.add('b>store');
  await clock.advance(5 * LEASE_MS);
  expect(members()).toEqual(['a', 'c']);
  cuts.clear();
  await clock.advance(5 * LEASE_MS);
  expect(members()).toEqual(['a', 'b', 'c']);
});

test('an outage of the store removes nobody and loses no head', async () => {
  const { clock, cuts, roster, send } = await settledWorld();
  await send('PUT', 'key').then(() => send('GET', 'key'));
  const { epoch } = roster();
  for (const name of ['a', 'b', 'c', 'x']) cuts.add(`${name}>store`);
  await clock.advance(10 * LEASE_MS);
  cuts.clear();
  expect((await send('PUT', 'other')).status).toBe(200);
  await clock.advance(3 * LEASE_MS);
  expect([roster().epoch, (await send('GET', 'key')).headers['x-cache']]).toEqual([epoch, 'HIT']);
});

test('one lost read of the roster does not end a lease', async () => {
  const { world, clock, cuts } = await settledWorld(['a']);
  cuts.add('a>store');
  clock.after(LEASE_MS / 3, () => cuts.clear());
  for (let step = 0; step < 100; step++) {
    await clock.advance(LEASE_MS / 50);
    expect(await world.nodes.get('a')?.running?.node.ping()).toMatchObject({ leaseless: false });
  }
});

test('a front end with an old view does not spend its one removal on a node that has left', async () => {
  const { world, clock, send, kill } = await settledWorld(['a']);
  await send('PUT', 'key');
  await clock.run(world.stopNode('a'));
  kill('a');
  void world.startNode('b');
  await clock.advance(2 * LEASE_MS);
  kill('b');
  expect((await send('PUT', 'key')).status).toBe(200);
});

test('a write waits out a first look at the roster that fails', async () => {
  const { world, clock, cuts, send } = await settledWorld();
  cuts.add('x>store');
  await clock.run(world.startFrontEnd('x'));
  clock.after(LEASE_MS / 2, () => cuts.clear());
  expect((await send('PUT', 'key')).status).toBe(200);
});

test('a node drops its heads when the past of a roster is not the one that it saw', async () => {
  const { world, clock, roster, send } = await settledWorld(['a']);
  await send('PUT', 'key').then(() => send('GET', 'key'));
  world.store.setRoster(formatRoster({ ...roster(), epoch: roster().epoch + 1, history: [['b']] }));
  await clock.advance(2 * LEASE_MS);
  expect((await send('GET', 'key')).headers['x-cache']).toBe('MISS');
});

test('a store that throttles everything gets a few dozen requests for 20 writes, and is used again at once', async () => {
  const { world, clock, send, putAtOnce } = await settledWorld();
  await send('PUT', 'key');
  world.store.sickness.roster = world.store.sickness.objects = { ailment: 'throttle', share: 1 };
  await clock.advance(LEASE_MS);
  world.store.rosterRequests.length = 0;
  expect(await putAtOnce(20)).toEqual(Array(20).fill(503));
  expect(world.store.rosterRequests.filter((sender) => sender === 'x').length).toBeLessThan(25);
  expect(world.store.rosterRequests.length).toBeLessThan(80);
  world.store.sickness.roster = world.store.sickness.objects = undefined;
  const write = await send('PUT', 'key');
  expect([write.status, write.leases < 0.7]).toEqual([200, true]);
});

test('writers who know of a later epoch do not make a node hammer a store that throttles', async () => {
  const { world, clock } = await settledWorld(['a']);
  world.store.sickness.roster = { ailment: 'throttle', share: 1 };
  world.store.rosterRequests.length = 0;
  const change = { names: ['bucket/key'], prefixes: [], writeId: '', holdMs: 0, generation: 'other', epoch: 1 };
  every(clock, 10, () => void world.nodes.get('a')?.running?.node.change(change));
  await clock.advance(5 * LEASE_MS);
  expect(world.store.rosterRequests.length).toBeLessThan(30);
});

test('writes that wait for an empty roster to settle share their reads of it', async () => {
  const { world, putAtOnce } = await settledWorld([]);
  expect(await putAtOnce(20)).toEqual(Array(20).fill(200));
  expect(world.store.rosterRequests.length).toBeLessThan(24);
});

test.each([
  ['at once', ({ putAtOnce }: Settled) => putAtOnce(12)],
  [
    'one after another',
    async ({ send }: Settled) => {
      for (let i = 0; i < 12; i++) await send('PUT', `k${i}`);
    },
  ],
])('a front end that reaches no node takes one out for 12 writes %s, and the others keep hitting', async (_, write) => {
  const settled = await settledWorld();
  const { world, clock, cuts, send, keyOf } = settled;
  const nodes = [...world.nodes.keys()];
  await clock.run(world.startFrontEnd('y'));
  for (const name of nodes) {
    await send('PUT', keyOf(name, nodes), 'y').then(() => send('GET', keyOf(name, nodes), 'y'));
    cuts.add(`x>${name}`);
  }
  const removed = settled.watchRemovals();
  await write(settled);
  expect(removed.size).toBe(1);
  for (const name of nodes.filter((node) => !removed.has(node)))
    expect((await send('GET', keyOf(name), 'y')).headers['x-cache']).toBe('HIT');
});

test('a front end that reaches no node spares the others while the first is slow to rejoin', async () => {
  const { clock, cuts, send, keyOf, members, watchRemovals } = await settledWorld();
  cuts.add('x>b');
  for (let i = 0; i < 2; i++) {
    await send('PUT', keyOf('b'));
    while (members().length < 3) await clock.advance(LEASE_MS);
    await send('GET', keyOf('b')).then(() => clock.advance(2 * LEASE_MS));
  }
  cuts.add('x>a').add('x>c');
  const removed = watchRemovals();
  for (let i = 0; i < 6; i++) await send('PUT', keyOf('b'));
  expect([...removed]).toEqual(['b']);
});

test('a front end that reaches no node does not count an outage of the store against the fleet', async () => {
  const { world, clock, cuts, send, watchRemovals } = await settledWorld();
  for (const name of world.nodes.keys()) cuts.add(`x>${name}`);
  clock.after(2 * LEASE_MS, () => Object.assign(world.store.sickness, { roster: { ailment: 'throttle', share: 1 } }));
  for (const name of world.nodes.keys()) {
    clock.after(11 * LEASE_MS, () => cuts.add(`${name}>store`));
    clock.after(14 * LEASE_MS, () => cuts.delete(`${name}>store`));
  }
  clock.after(12 * LEASE_MS, () => Object.assign(world.store.sickness, { roster: undefined }));
  const removed = watchRemovals();
  for (let i = 0; i < 5; i++) await send('PUT', 'key');
  expect(removed.size).toBe(1);
});

test.each([
  { size: 1, leases: 2, cutOffFirst: false },
  { size: 2, leases: 9, cutOffFirst: false },
  { size: 3, leases: 16, cutOffFirst: false },
  { size: 10, leases: 16, cutOffFirst: false },
  { size: 3, leases: 48, cutOffFirst: true },
])('a dead fleet lets writes through in time: %o', async ({ size, leases, cutOffFirst }) => {
  const nodes = [...'abcdefghij'].slice(0, size);
  const { clock, cuts, send, kill } = await settledWorld(nodes);
  if (cutOffFirst) {
    for (const name of nodes) cuts.add(`x>${name}`);
    await send('PUT', 'key');
  }
  for (const name of nodes) kill(name);
  const began = clock.now();
  const waited = () => (clock.now() - began) / LEASE_MS;
  while ((await send('PUT', 'key')).status !== 200 && waited() < leases);
  expect(waited()).toBeLessThan(leases);
});

test('one write removes one node at most, though it cannot reach the heir either', async () => {
  const { cuts, send, watchRemovals } = await settledWorld();
  const key = Array.from({ length: 99 }, (_, i) => `k${i}`).find(
    (it) => ownerAmong(['a', 'b', 'c'], it) === 'b' && ownerAmong(['a', 'c'], it) === 'c',
  );
  cuts.add('x>b').add('x>c');
  const removed = watchRemovals();
  expect([(await send('PUT', key as string)).status, [...removed]]).toEqual([503, ['b']]);
});

test('an owner whose clock is almost 2% slow stops before its heir begins', () => {
  let time = 0;
  const clockAt = (rate: number) => ({ now: () => time * rate, after: () => () => {} });
  const [owner, heir] = [new LeasedOwnership('a', clockAt(0.981)), new LeasedOwnership('b', clockAt(1))];
  const before = nextEpoch(newRoster(LEASE_MS), ['a']);
  owner.observe(before, 0);
  // The worst case: the roster changes, and the heir hears of it, just as the owner renews its lease.
  time = 2 * LEASE_MS;
  owner.observe(before, time * 0.981);
  heir.observe(nextEpoch(before, ['b']), time);
  expect(owner.refusalFor('name')).toBeUndefined();
  time += LEASE_MS;
  heir.observe(nextEpoch(before, ['b']), time);
  expect([owner.refusalFor('name')?.reason, heir.refusalFor('name')]).toEqual(['no-lease', undefined]);
});

test('callers who ask while the roster is being read share one later read', async () => {
  const clock = new FakeClock();
  let sent = 0;
  const reads = new SharedReads(async () => {
    const number = ++sent;
    await sleep(clock, 10);
    return number;
  }, clock);
  const first = reads.next();
  await clock.advance(5);
  expect(await clock.run(Promise.all([first, reads.next(), reads.next()]))).toEqual([1, 2, 2]);
});
