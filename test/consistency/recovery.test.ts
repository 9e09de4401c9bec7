// One accident at a time in the simulated world, and how long the fleet takes to get over it.
import { expect, test } from 'vitest';
import { Ring } from '../../lib/fleet/ring.ts';
import { formatRoster, parseRoster, type Roster } from '../../lib/fleet/roster.ts';
import { EMPTY_SHA256, Signer } from '../../lib/s3/auth/sigv4.ts';
import { CLIENT_KEY } from '../rig/client.ts';
import { LEASE_MS } from './network.ts';
import { BUCKET, World } from './world.ts';

async function settledWorld(nodes = ['a', 'b', 'c']) {
  const world = new World(1);
  const { clock } = world.network;
  world.network.calm = true;
  for (const name of nodes) world.startNode(name);
  await clock.advance(2 * LEASE_MS);
  world.startFrontEnd('x');

  async function send(method: string, key: string, headers = {}) {
    const request = {
      method,
      path: `/${BUCKET}/${key}`,
      query: '',
      headers: { host: 'cache', 'content-length': '0', ...headers },
    };
    const signed = new Signer('us-east-1').sign({ ...request, payloadHash: EMPTY_SHA256 }, CLIENT_KEY);
    const began = clock.now();
    const response = await clock.run(
      world.frontEnds.get('x')?.gateway.handle({ ...request, headers: signed }) as never,
    );
    return {
      ...(response as { status: number; headers: Record<string, string> }),
      leases: (clock.now() - began) / LEASE_MS,
    };
  }
  const keyOf = (owner: string, among = nodes) =>
    Array.from({ length: 99 }, (_, i) => `k${i}`).find(
      (key) => new Ring(among).nodeFor(`${BUCKET}/${key}`) === owner,
    ) as string;
  const roster = () => parseRoster(world.roster?.text ?? '') as Roster;
  const kill = (name: string) => Object.assign(world.nodes.get(name)?.process ?? {}, { alive: false });
  return { world, clock, cuts: world.network.cuts, send, keyOf, roster, kill };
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
    expect([write.status, write.leases < 3, settled.roster().nodes]).toEqual([200, true, ['a', 'c']]);
    expect((await send('GET', keyOf('a'))).headers['x-cache']).toBe('HIT');
  },
);

test('with no writes, the others remove a node that cannot reach the store, and it returns when it can', async () => {
  const { clock, cuts, roster } = await settledWorld();
  cuts.add('b>store');
  await clock.advance(5 * LEASE_MS);
  expect(roster().nodes).toEqual(['a', 'c']);
  cuts.clear();
  await clock.advance(5 * LEASE_MS);
  expect(roster().nodes).toEqual(['a', 'b', 'c']);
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
    expect(await world.nodes.get('a')?.node.ping()).toEqual({ leaseless: false });
  }
});

test('a front end with an old view does not spend its one removal on a node that has left', async () => {
  const { world, clock, send, kill } = await settledWorld(['a']);
  await send('PUT', 'key');
  await clock.run(world.nodes.get('a')?.membership.leave() as Promise<void>);
  kill('a');
  world.startNode('b');
  await clock.advance(2 * LEASE_MS);
  kill('b');
  expect((await send('PUT', 'key')).status).toBe(200);
});

test('a write waits out a first look at the roster that fails', async () => {
  const { clock, cuts, send } = await settledWorld();
  cuts.add('x>store');
  clock.after(LEASE_MS / 2, () => cuts.clear());
  expect((await send('PUT', 'key')).status).toBe(200);
});

test('a node drops its heads when the past of a roster is not the one that it saw', async () => {
  const { world, clock, roster, send } = await settledWorld(['a']);
  await send('PUT', 'key').then(() => send('GET', 'key'));
  world.setRoster(formatRoster({ ...roster(), epoch: roster().epoch + 1, history: [['b']] }));
  await clock.advance(2 * LEASE_MS);
  expect((await send('GET', 'key')).headers['x-cache']).toBe('MISS');
});
