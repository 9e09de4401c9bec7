// What can go wrong in a simulated world.
import { sleep } from '../../lib/async/clock.ts';
import { formatRoster, nextEpoch, parseRoster } from '../../lib/fleet/roster.ts';
import { type Clients, LARGE_SIZES } from './clients.ts';
import { LEASE_MS, type Process } from './network.ts';
import { FIRST_NODES, FRONT_ENDS, NODES } from './plan.ts';
import { AILMENTS, BUCKET } from './store.ts';
import { addressOf, type World } from './world.ts';

/** Slow clients, of whom one vanishes, read an object that is cached and is then overwritten. */
export async function overwriteUnderSlowClients({ network }: World, clients: Clients, key: string) {
  await clients.get(key);
  const reads = [undefined, network.random(2 * LEASE_MS)].map((vanishesMs) =>
    clients.get(key, { leases: 2, vanishesMs }),
  );
  await sleep(network.clock, network.random(LEASE_MS));
  await Promise.all([clients.put(key), ...reads]);
}

/** Begins an accident, and returns what it did. It is given the node to strike, and a way to read from it. */
type Accident = (node: Process, look: () => unknown) => string;

export function accidentsIn(world: World, clients: Clients): Record<'any' | 'underGrants', Accident[]> {
  const { network, store } = world;
  const { clock } = network;
  const hasRoster = world.settings.FLEET_ROSTER !== undefined;
  const nodes = hasRoster ? NODES : FIRST_NODES;
  const someFrontEnd = () => network.pick([...world.frontEnds.values()]).process;
  const lasting = (ms: number) => `for ${Math.round(ms)} ms`;

  function cut(from: string, to: string, ms = network.random(4 * LEASE_MS)) {
    network.cuts.add(`${from}>${to}`);
    clock.after(ms, () => network.cuts.delete(`${from}>${to}`));
    return `cut ${from}>${to} ${lasting(ms)}`;
  }

  function freeze(process: Process, ms = network.random(network.pick([1, 5]) * LEASE_MS)) {
    process.frozenUntil = clock.now() + ms;
    return `freeze ${process.name} ${lasting(ms)}`;
  }

  function start(name: string) {
    void (FRONT_ENDS.includes(name) ? world.startFrontEnd(name) : world.startNode(name));
    return `start ${name}`;
  }

  /** Nobody takes over from a node of a fixed list, so it comes back soon. */
  function end(how: string, { name }: Process, act: () => unknown) {
    act();
    if (!hasRoster) clock.after(network.random(2 * LEASE_MS), () => start(name));
    return `${how} ${name}`;
  }

  function sicken(part: 'objects' | 'roster') {
    const [ailment, share, ms] = [network.pick(AILMENTS), network.pick([0.3, 1]), network.random(2 * LEASE_MS)];
    store.sickness[part] = { ailment, share };
    clock.after(ms, () => delete store.sickness[part]);
    return `${ailment} for ${share} of the requests for ${part} ${lasting(ms)}`;
  }

  const anywhere = [
    (node: Process) => freeze(node),
    () => freeze(someFrontEnd()),
    ({ name }: Process) => start(name),
    () => start(network.pick(nodes)),
    // Whatever this front end was writing is left halfway.
    () => start(network.pick(FRONT_ENDS)),
    (node: Process) => end('kill', node, () => node.kill(network.pick([0, 4 * LEASE_MS]))),
    (node: Process) => end('stop', node, () => world.stopNode(node.name)),
    ({ name }: Process) => cut(network.pick(FRONT_ENDS), name),
    ({ name }: Process) => cut(name, network.pick([...nodes, ...FRONT_ENDS, 'store'])),
    () => sicken('objects'),
    // For a while the node has a limit and a reserve in place of its rules.
    ({ name }: Process) => {
      const ms = network.random(LEASE_MS / 2);
      const CACHE_RULES = [
        { prefix: `${BUCKET}/stripes`, maxBytes: network.pick([1, 300_000]) },
        { prefix: `${BUCKET}/blocks`, reservedBytes: 6000 },
      ];
      world.reloadNode(name, { CACHE_RULES });
      clock.after(ms, () => world.reloadNode(name, {}));
      return `reload ${name} with other rules ${lasting(ms)}`;
    },
    () => {
      const key = network.pick(Object.keys(LARGE_SIZES));
      void overwriteUnderSlowClients(world, clients, key);
      return `overwrite ${key} under slow clients`;
    },
    // A write is slow to reach the store, and meanwhile a node restarts and then freezes.
    ({ name }: Process, look: () => unknown) => {
      store.sickness.objects = { ailment: 'slow', share: 1 };
      clock.after(LEASE_MS / 10, () => delete store.sickness.objects && start(name));
      for (let step = 1; step <= 8; step++) clock.after(step * 0.24 * LEASE_MS, look);
      clock.after(network.random(2 * LEASE_MS), () => freeze(world.nodes.get(name)?.process as Process, LEASE_MS / 2));
      return `restart ${name} under a slow write`;
    },
  ];

  /** The node hears neither from the store nor from any process but the front end that only reads. */
  function isolate({ name }: Process) {
    const ms = (2 + network.random(2)) * LEASE_MS;
    for (const other of [...NODES, ...FRONT_ENDS.slice(1)]) cut(other, name, ms);
    return `${cut(name, 'store', ms)}, and from all but ${FRONT_ENDS[0]}`;
  }

  /** The node is removed while it cannot hear of that, and the writers find out before the reader. */
  function removeUnheard({ name }: Process) {
    const roster = parseRoster(store.roster?.text ?? '');
    if (typeof roster === 'string') return 'nothing';
    store.setRoster(
      formatRoster(
        nextEpoch(
          roster,
          roster.nodes.filter((node) => node !== addressOf(name)),
        ),
      ),
    );
    for (const writer of FRONT_ENDS.slice(1)) world.frontEnds.get(writer)?.running?.view.refreshSoon();
    return `remove ${name}, and ${cut(name, 'store', network.pick([1, 3]) * LEASE_MS)}`;
  }

  /** The node's objects move on purpose, and their entries are slow to follow. Then they may move again. */
  function handOver({ name }: Process, look: () => unknown) {
    const other = network.pick(NODES.filter((node) => node !== name));
    const change = (node: string) => {
      const isAlive = world.nodes.get(node)?.process.alive;
      void (isAlive ? world.stopNode(node) : world.startNode(node));
      return `${isAlive ? 'stop' : 'start'} ${node}`;
    };
    world.handoverDelayMs = network.random(LEASE_MS);
    clock.after(network.random(LEASE_MS), () => Object.assign(world, { handoverDelayMs: 0 }));
    for (let step = 1; step <= 6; step++) clock.after(step * 0.2 * LEASE_MS, look);
    const next = network.pick([0.1, 0.3, 0.5]) * LEASE_MS;
    const changesAgain = network.chance(0.6);
    if (changesAgain) clock.after(next, () => change(other));
    return `${change(name)} with a slow handover${changesAgain ? `, and change ${other} after ${next} ms` : ''}`;
  }

  /** A node joins while one that was removed still serves the front end that only reads. */
  function joinBehindItsBack(node: Process, look: () => unknown) {
    const joiner = NODES.find((name) => !world.members?.includes(addressOf(name))) ?? network.pick(NODES);
    for (const name of NODES) if (name !== node.name) cut(name, FRONT_ENDS[0] as string, LEASE_MS);
    clock.after(LEASE_MS / 50, () => start(joiner));
    for (let step = 1; step <= 4; step++) clock.after(step * 0.15 * LEASE_MS, look);
    return `${removeUnheard(node)}, and start ${joiner}`;
  }

  const withRoster = [
    handOver,
    handOver,
    handOver,
    joinBehindItsBack,
    joinBehindItsBack,
    () => sicken('roster'),
    isolate,
    isolate,
    removeUnheard,
    removeUnheard,
    () => {
      const text = network.pick([undefined, '', '{"format":1,"gener']);
      store.setRoster(text);
      return text === undefined ? 'delete the roster' : 'damage the roster';
    },
  ];

  /** The front end that only reads hears no recall, while something else happens. */
  const deaf =
    (meanwhile: Accident): Accident =>
    (node, look) => {
      for (const name of NODES) cut(name, FRONT_ENDS[0] as string, LEASE_MS / 3);
      return `${meanwhile(node, look)}, unheard by ${FRONT_ENDS[0]}`;
    };
  const underGrants: Accident[] = [
    deaf(() => 'nothing'),
    () => freeze(world.frontEnds.get(FRONT_ENDS[0] as string)?.process as Process, network.random(LEASE_MS / 2)),
    ...(hasRoster
      ? [
          deaf(handOver),
          deaf((node) => end('stop', node, () => world.stopNode(node.name))),
          removeUnheard,
          joinBehindItsBack,
        ]
      : [deaf(({ name }) => start(name))]),
  ];
  return { any: hasRoster ? [...anywhere, ...withRoster] : anywhere, underGrants };
}
