// Planned changes to a healthy fleet. They must lose neither the holds of running writes nor what is cached.
import { INDEX_ENTRY_BYTES } from '../../cache-node/storage/disk/disk-index.ts';
import { sleep } from '../../lib/async/clock.ts';
import { type Clients, SMALL_KEYS } from './clients.ts';
import type { Fault } from './history.ts';
import { LEASE_MS } from './network.ts';
import { NODES, type Plan } from './plan.ts';
import type { World } from './world.ts';

const CHANGES = 2;
const WRITTEN = SMALL_KEYS.slice(0, 2);
const KEPT = [...SMALL_KEYS.slice(2), 'stripes'];

export async function deploy(world: World, clients: Clients, plan: Plan, note: (change: string) => void) {
  const { network, store, nodes } = world;
  const { clock } = network;
  const faults: Fault[] = [];
  const cachedOf = async (keys: string[]) => {
    const outcomes = await Promise.all(keys.map((key) => clients.get(key)));
    return keys.filter((_, at) => outcomes[at] === 'cached');
  };
  const look = (key: string) => Promise.all([clients.get(key), plan.cachesListings && clients.list(key)]);
  clients.onStored = (key) => clock.after(1, () => look(key));

  for (let change = 0; change < CHANGES; change++) {
    const living = NODES.filter((name) => nodes.get(name)?.process.alive);
    const name = network.pick(living.length > 1 ? NODES : NODES.filter((other) => !living.includes(other)));
    await cachedOf(KEPT);
    const cached = await cachedOf(KEPT);

    store.sickness.objects = { ailment: 'slow', share: 1 };
    const writes = WRITTEN.map((key) => clients.put(key));
    await sleep(clock, LEASE_MS / 15);
    delete store.sickness.objects;
    note(`planned ${living.includes(name) ? 'stop' : 'start'} of ${name}`);
    await (living.includes(name) ? world.stopNode(name) : world.startNode(name));
    if (!(await world.within(0.5, () => world.isWhole)))
      faults.push({ kind: 'slow change', detail: `The fleet is not ready at ${clock.now()}` });
    await Promise.all(WRITTEN.map(look));

    const stillCached = await cachedOf(cached);
    const lost = (await hasFullDisk(world)) ? [] : cached.filter((each) => !stillCached.includes(each));
    for (const key of lost) faults.push({ kind: 'lost cache', detail: `${key} is a miss at ${clock.now()}` });
    await Promise.all(writes);
  }
  clients.onStored = () => {};
  return faults;
}

/** A node with 12 KiB of memory has room for 30 entries in its disk's index, so its share of a small fleet may not fit. */
async function hasFullDisk({ nodes }: World) {
  const living = [...nodes.values()].filter(({ process }) => process.alive);
  const stats = await Promise.all(living.map(({ running }) => running?.node.stats(0)));
  return stats.some((it) => it?.disk && it.disk.entries + 1 > it.maxSizeBytes / 2 / INDEX_ENTRY_BYTES);
}
