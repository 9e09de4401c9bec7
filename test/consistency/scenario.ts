// One run of the simulation: a storm of accidents, then a calm in which the fleet has to heal by itself, and
// then perhaps a deployment.
import { inspect } from 'node:util';
import type { OpenNode } from '../../cache-node/start.ts';
import { sleep } from '../../lib/async/clock.ts';
import { ruleName } from '../../lib/fleet/listed-names.ts';
import { Ring } from '../../lib/fleet/ring.ts';
import { MAX_REJOIN_LEASES } from '../../lib/fleet/roster.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';
import type { FakeClock } from '../../sandbox/fake-clock.ts';
import { accidentsIn, overwriteUnderSlowClients } from './accidents.ts';
import { Clients, LARGE_SIZES, LISTED_PREFIX, type Outcome, SMALL_KEYS } from './clients.ts';
import { deploy } from './deployment.ts';
import { type Fault, type History, judge } from './history.ts';
import { LEASE_MS, Network, NO_FAULTS } from './network.ts';
import { drawPlan, FIRST_NODES, FRONT_ENDS, type Plan } from './plan.ts';
import { reloadOneByOne } from './reloads.ts';
import { BUCKET } from './store.ts';
import { type Member, nameAt, World } from './world.ts';

const STORMY_LEASES = 9;
/** Until then, a message that stalled in the storm may still arrive. */
const AFTERMATH_LEASES = 3;
/** Longer than a hold lasts. */
const LEASES_UNTIL_CACHED = 8;
/** Longer than a pin lasts whose release was lost. */
const LEASES_UNTIL_IDLE = 20;
/** The huge object takes long to simulate, so only some accidents use it. */
const LARGE_KEYS = ['blocks', 'stripes'];
const KEYS = [...SMALL_KEYS, ...Object.keys(LARGE_SIZES)];

export const replayOf = (seed: number) => `Replay it with: npx tsx test/consistency/run.ts --seed ${seed}`;

export async function simulate(seed: number) {
  const network = new Network(seed);
  const plan = drawPlan(network);
  const world = new World(network, plan.settings, plan.ofNodes);
  const clients = new Clients(world);
  const { history, counts } = clients;
  const accidents: [number, string][] = [];
  const faults: Fault[] = [];
  const stopWatching = watchOwners(world, history);

  await onlyOn(network.clock, async () => {
    if (plan.isVersioned)
      world.store.execute({ method: 'PUT', params: [['versioning', '']], body: Buffer.from('Enabled') });
    for (const key of KEYS) clients.preload(key);
    await Promise.all(FIRST_NODES.map((name) => world.startNode(name)));
    await Promise.all(FRONT_ENDS.map((name) => world.startFrontEnd(name)));
    await sleep(network.clock, LEASE_MS);
    await storm(world, clients, plan, (what) => accidents.push([network.clock.now(), what]));
    accidents.push([network.clock.now(), 'no more']);
    faults.push(...(await heal(world, clients, plan)));
    if (plan.reloads && faults.length === 0)
      faults.push(...(await reloadOneByOne(world, clients, (what) => accidents.push([network.clock.now(), what]))));
    if (plan.deploys && world.settings.FLEET_ROSTER && faults.length === 0) {
      // A planned change excuses no lost hold.
      stopWatching();
      faults.push(...(await deploy(world, clients, plan, (what) => accidents.push([network.clock.now(), what]))));
    }
    faults.push(...(await leaksIn(world)));
    const total = (...counter: Parameters<Metrics['total']>) =>
      world.metrics.reduce((sum, metrics) => sum + metrics.total(...counter), 0);
    counts['bytes from disks'] = total('cache.disk_read_bytes');
    counts['bytes handed over'] = total('cache.handover_bytes', 'received');
    counts['reads under grants'] = world.readsUnderGrants;
    counts['bytes guessed and used'] = total('cache.prefetch_bytes', 'used');
  });
  const errors = world.errors.map((error) => ({ kind: 'error', detail: inspect(error) }));
  return { plan, accidents, history, counts, faults: [...judge(history), ...faults, ...errors] };
}

async function storm(world: World, clients: Clients, plan: Plan, note: (accident: string) => void) {
  const { network } = world;
  const { clock } = network;
  const end = clock.now() + STORMY_LEASES * LEASE_MS;
  // Requests do not wait for one another, so that a frozen process does not end the load on the others.
  const repeat = (meanMs: number, act: () => unknown) =>
    clock.after(network.random(2 * meanMs), () => clock.now() < end && [act(), repeat(meanMs, act)]);
  const habits = () => ({ vanishesMs: network.chance(plan.vanishing) ? network.random(LEASE_MS / 30) : undefined });
  const accidents = accidentsIn(world, clients);

  const lookAt = (key: string, isListed: boolean, via?: string) =>
    isListed ? clients.list(key, { ...habits(), via }) : clients.read(key, { ...habits(), via });
  /** By key, whether its latest round looks at it through listings. */
  const listed = new Map<string, boolean>();
  clients.onStored = (key) => clock.now() < end && clock.after(0, () => lookAt(key, listed.get(key) ?? false));

  /** The front end that only reads gets a grant for the key, and goes on using it. */
  async function heat(key: string) {
    const read = () => clients.get(key, { via: FRONT_ENDS[0] }, { method: key in LARGE_SIZES ? 'HEAD' : 'GET' });
    await read().then(read);
    for (let step = 1; step <= 12; step++) clock.after((step * step * LEASE_MS) / 100, read);
  }

  /** A write meets an accident at a node that it needs. Its key is read before, meanwhile and afterwards. */
  async function round(key: string) {
    const isListed = plan.cachesListings && SMALL_KEYS.includes(key) && network.chance(0.5);
    listed.set(key, isListed);
    const isHot = !isListed && network.chance(0.3);
    if (isHot) await heat(key);
    await (isListed ? clients.list(key) : clients.get(key));
    const owner = new Ring(world.members ?? []).nodeFor(ownedName(isListed ? undefined : key));
    const { process, running } = world.nodes.get(owner ? nameAt(owner) : network.pick(FIRST_NODES)) as Member<OpenNode>;
    // A node that is in trouble already has little cached that could go stale.
    const share = process.alive && running?.isReady() ? plan.accidents : plan.accidents / 5;
    if (clock.now() < end && network.chance(share))
      note(
        network.pick(isHot && network.chance(0.7) ? accidents.underGrants : accidents.any)(process, () =>
          lookAt(key, isListed),
        ),
      );
    for (let writes = network.pick([1, 1, 2]); writes > 0; writes--) {
      if (network.chance(0.5)) void lookAt(key, isListed);
      await sleep(clock, network.random(LEASE_MS / 20));
      clock.after(network.random(LEASE_MS / 30), () => lookAt(key, isListed));
      await clients.write(key, habits());
    }
    await lookAt(key, isListed, FRONT_ENDS[0]);
    if (network.chance(0.5)) clock.after(network.random(LEASE_MS / 3), () => lookAt(key, isListed));
  }

  network.faults = plan.faults;
  repeat(0.6 * LEASE_MS, () => round(network.pick(network.chance(0.85) ? SMALL_KEYS : LARGE_KEYS)));
  repeat(LEASE_MS / 3, () => clients.read(network.pick(SMALL_KEYS), habits()));
  repeat(2 * LEASE_MS, () => clients.list(network.pick([LISTED_PREFIX, ...SMALL_KEYS]), habits()));
  repeat(2 * LEASE_MS, () => clients.read(network.pick(LARGE_KEYS), { ...habits(), leases: network.pick([0, 1]) }));
  /** Reads that lead to guesses, beside a write of what will be guessed. */
  function guessing(key: string, read: () => Promise<unknown>) {
    if (network.chance(0.5)) clock.after(network.random(LEASE_MS / 10), () => round(key));
    return read();
  }
  repeat(6 * LEASE_MS, () => {
    const key = network.pick(LARGE_KEYS);
    return guessing(key, () => clients.readThrough(key));
  });
  repeat(6 * LEASE_MS, () => guessing(network.pick(SMALL_KEYS.slice(3)), () => clients.readInListedOrder()));
  await sleep(clock, end - clock.now());
}

/** Once nothing more goes wrong, every request has to succeed, and everything has to be cached again. */
async function heal(world: World, clients: Clients, { cachesListings }: Plan) {
  const { network, store, nodes, settings } = world;
  const faults: Fault[] = [];
  const expect = (isMet: boolean, detail: string) => isMet || faults.push({ kind: 'unhealed', detail });
  network.faults = NO_FAULTS;
  network.cuts.clear();
  world.handoverDelayMs = 0;
  store.sickness.objects = store.sickness.roster = undefined;
  await sleep(network.clock, AFTERMATH_LEASES * LEASE_MS);
  const thaws = [...nodes.values(), ...world.frontEnds.values()].map(({ process }) => process.frozenUntil + LEASE_MS);
  await sleep(network.clock, Math.max(...thaws) - network.clock.now());

  // The rest of a fleet with a roster has to do without its dead nodes.
  const isDead = (name: string) => !nodes.get(name)?.process.alive;
  for (const name of FIRST_NODES.slice(0, settings.FLEET_ROSTER ? 1 : Infinity))
    if (isDead(name)) await world.startNode(name);
  expect(
    await world.within(MAX_REJOIN_LEASES + 5, () => world.isWhole),
    'The living nodes are not the whole fleet, and ready',
  );

  async function expectCached(what: string, read: () => Promise<Outcome>) {
    const isCached = async () => {
      const outcome = await read();
      expect(outcome !== 'failed', `A read of ${what} failed at ${network.clock.now()}`);
      return outcome === 'cached';
    };
    expect(await world.within(LEASES_UNTIL_CACHED, isCached), `No read of ${what} is a hit`);
  }
  const writeAndRead = async (key: string) => {
    await Promise.all([clients.get(key), cachesListings && SMALL_KEYS.includes(key) && clients.list(key)]);
    expect((await clients.put(key)) === 'answered', `A write of ${key} failed at ${network.clock.now()}`);
    await expectCached(key, async () => {
      // A delete that began in the storm may come after that write, and a 404 need not be cached.
      if (store.execute({ key }).status === 404) await clients.put(key);
      return clients.get(key);
    });
  };
  await Promise.all([...SMALL_KEYS, 'stripes'].map(writeAndRead));
  if (cachesListings) await expectCached('the listing', async () => (await clients.list(SMALL_KEYS[0])).outcome);
  // No stream is lost now, so nothing excuses a cut hit.
  await overwriteUnderSlowClients(world, clients, network.pick(['stripes', 'stripes', 'huge']));
  return faults;
}

async function leaksIn(world: World): Promise<Fault[]> {
  const leaks = () =>
    [
      ...[...world.frontEnds.values()].map(({ process, running }) => ({ process, inUse: running?.gateway.inUse })),
      ...[...world.nodes.values()].map(({ process, running }) => ({
        process,
        inUse: running?.node.memory.blocks.inUse,
      })),
    ].filter(({ process, inUse = {} }) => process.alive && Object.values(inUse).some((amount) => amount !== 0));
  await world.within(LEASES_UNTIL_IDLE, () => leaks().length === 0);
  return leaks().map(({ process, inUse }) => ({ kind: 'leak', detail: `${process.name} ${JSON.stringify(inUse)}` }));
}

/** What decides the owner of a key, or with no key of the listings. */
function ownedName(key: string | undefined) {
  return key ? `${BUCKET}/${key}` : ruleName(`${BUCKET}/${LISTED_PREFIX}`);
}

/** Records when a key, or the listings, may lose their holds. */
function watchOwners(world: World, { ownerChanges }: History) {
  const { clock } = world.network;
  let ring = new Ring(world.members ?? []);
  function record(lastsMs: number, changes: (name: string) => boolean) {
    for (const key of [...KEYS, undefined])
      if (changes(ownedName(key))) ownerChanges.push({ key, from: clock.now(), to: clock.now() + lastsMs });
  }
  world.onNodeStart = (node) => record(0, (name) => nameAt(ring.nodeFor(name) ?? '') === node);
  world.store.onRoster = () => {
    const before = ring;
    ring = new Ring(world.members ?? before.nodes);
    record(LEASE_MS, (name) => ring.nodeFor(name) !== before.nodeFor(name));
  };
  return () => {
    world.onNodeStart = world.store.onRoster = () => {};
  };
}

/** Runs `work` with the date on the fake clock and with no limit on memory, so that the machine has no say in it. */
async function onlyOn(clock: FakeClock, work: () => Promise<void>) {
  const [RealDate, { constrainedMemory }] = [Date, process];
  const now = () => RealDate.UTC(2030, 0) + Math.floor(clock.now());
  globalThis.Date = class extends RealDate {
    static override now = now;
    constructor(time: number | string = now()) {
      super(time);
    }
  } as DateConstructor;
  process.constrainedMemory = () => 0;
  try {
    await clock.run(work());
  } finally {
    globalThis.Date = RealDate;
    process.constrainedMemory = constrainedMemory;
  }
}
