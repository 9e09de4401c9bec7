// The nodes of a healthy fleet drop the rule for listings one by one, and then take it up again, under writes.
import { sleep } from '../../lib/async/clock.ts';
import { MAX_REJOIN_LEASES } from '../../lib/fleet/roster.ts';
import { type Clients, LISTED_PREFIX, SMALL_KEYS } from './clients.ts';
import type { Fault } from './history.ts';
import { LEASE_MS } from './network.ts';
import { FRONT_ENDS, NODES } from './plan.ts';
import { BUCKET } from './store.ts';
import type { World } from './world.ts';

const WRITTEN = SMALL_KEYS.slice(0, 3);

export async function reloadOneByOne(world: World, clients: Clients, note: (change: string) => void) {
  const { network, store, nodes } = world;
  const { clock } = network;
  const faults: Fault[] = [];
  const living = NODES.filter((name) => nodes.get(name)?.process.alive);
  const inSomeOrder = () =>
    living
      .map((name) => ({ name, place: network.random(1) }))
      .sort((a, b) => a.place - b.place)
      .map(({ name }) => name);
  const look = () => Promise.all(WRITTEN.map((key) => clients.list(key)));
  const write = () => Promise.all(WRITTEN.map((key) => clients.put(key)));
  const throughEach = (key: string) => Promise.all(FRONT_ENDS.map((via) => clients.list(key, { via })));
  clients.onStored = (key) => clock.after(0, () => clients.list(key));

  for (const name of inSomeOrder()) {
    await look();
    note(`reload ${name} without the rule for listings`);
    world.reloadNode(name, { CACHE_RULES: [] });
    // The others cannot find that out, while front ends still reach everybody.
    const cuts = network.chance(0.3) ? living.map((other) => `${other}>${name}`) : [];
    for (const cut of cuts) network.cuts.add(cut);
    await sleep(clock, network.pick([0, 0, network.random(3 * LEASE_MS)]));
    await look().then(write).then(look);
    for (const cut of cuts) network.cuts.delete(cut);
  }
  // A node that was cut off may have been removed meanwhile.
  await world.within(MAX_REJOIN_LEASES + 5, () => world.isWhole);
  const reports = async (name: string) => {
    const change = { names: [`${BUCKET}/${LISTED_PREFIX}-unused`], prefixes: [], writeId: '', holdMs: 0 };
    return (await nodes.get(name)?.running?.node.change({ ...change, generation: '', epoch: 0 }))?.listed.length;
  };
  if (!(await world.within(5, async () => !(await Promise.all(living.map(reports))).some(Boolean))))
    faults.push({ kind: 'unhealed', detail: 'Writes still pay for a rule that no node has' });

  // After this long, a front end's next listing makes it ask for the rules again.
  await sleep(clock, 4 * LEASE_MS);
  clients.onStored = (key) => clock.after(LEASE_MS / 10, () => throughEach(key));
  store.sickness.objects = { ailment: 'slow', share: 1 };
  const writes = write();
  await sleep(clock, LEASE_MS / 15);
  delete store.sickness.objects;
  for (const name of inSomeOrder()) {
    note(`reload ${name} with the rule for listings`);
    world.reloadNode(name, { CACHE_RULES: world.settings.CACHE_RULES });
    if (network.chance(0.1)) await look();
  }
  await Promise.all(WRITTEN.map(throughEach));
  await writes;
  if (!(await world.within(10, async () => (await clients.list(WRITTEN[0])).outcome === 'cached')))
    faults.push({ kind: 'unhealed', detail: 'No listing is a hit after the rule has come back' });
  await write().then(look);
  clients.onStored = () => {};
  return faults;
}
