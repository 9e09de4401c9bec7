import { createHash } from 'node:crypto';
import { describe, expect, test, vi } from 'vitest';
import { Ring } from '../../lib/fleet/ring.ts';
import { KiB } from '../../lib/memory/bytes.ts';
import { sample } from '../rig/long.ts';
import { type System, type SystemOptions, systemForTest } from '../rig/system.ts';

const ENV = { CACHE_BLOCK_SIZE_BYTES: '64KiB', CACHE_LOCAL_SIZE_BYTES: '0', FLEET_LEASE_SECONDS: '1' };
const GRACE_MS = 5000;

/** Two nodes that have cached 24 small objects and two of three stripes. */
async function warmFleet({ env, ...options }: SystemOptions = {}) {
  const system = await systemForTest({ roster: true, nodes: 2, env: { ...ENV, ...env }, ...options });
  const bodyOf = (name: string, outputLength: number) => createHash('shake128', { outputLength }).update(name).digest();
  const objects = Array.from({ length: 26 }, (_, i) => {
    const name = system.newName();
    return { name, body: bodyOf(name, i < 2 ? 1100 * KiB : 100) };
  });
  await Promise.all(objects.map(({ name, body }) => system.store.direct.put(name, body)));
  const readAll = () =>
    Promise.all(
      objects.map(async ({ name, body }) => {
        const answer = await system.client.get(name);
        expect(answer.body.equals(body), name).toBe(true);
        return answer.cache;
      }),
    );
  await readAll();
  const before = system.store.requests(`/${system.bucket}/`).length;
  const fetchedSince = () => system.store.requests(`/${system.bucket}/`).slice(before);
  return { system, objects, readAll, fetchedSince };
}

async function stop(system: System, node: System['nodes'][number]) {
  await node.close(GRACE_MS);
  system.nodes.splice(system.nodes.indexOf(node), 1);
  await system.settled();
}

describe.each(
  sample([
    { kind: 'in memory', options: {} },
    { kind: 'mostly on the disk', options: { disk: '32MiB', env: { CACHE_MAX_SIZE_BYTES: '1MiB' } } },
  ]),
)('a cache $kind', ({ options }) => {
  test('outlasts the replacement of every node, with no request to the store', async () => {
    const { system, readAll, fetchedSince } = await warmFleet(options);
    for (const old of [...system.nodes]) {
      await system.addNode({ CACHE_MAX_SIZE_BYTES: '64MiB' });
      await system.settled();
      await stop(system, old);
    }
    expect(new Set(await readAll())).toEqual(new Set(['HIT']));
    expect(fetchedSince()).toEqual([]);
    expect(system.total('cache.handover_bytes', 'received')).toBeGreaterThanOrEqual(2200 * KiB);
  });
});

test('a read does not wait for its object to be offered, and a write meanwhile is not undone', async () => {
  const { system, objects, readAll, fetchedSince } = await warmFleet();
  const [leaver, stayer] = system.nodes;
  const moved = objects.filter(
    ({ name }) => new Ring(system.nodes.map(({ address }) => address)).nodeFor(name) === leaver.address,
  );
  const { taker } = stayer.node.handover;
  const receive = taker.receive.bind(taker);
  let open = () => {};
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  const offers = vi
    .spyOn(taker, 'receive')
    .mockImplementation((offer) => (offer.heads.length > 0 ? opened.then(() => receive(offer)) : receive(offer)));
  const closed = leaver.close(GRACE_MS);
  await vi.waitUntil(() => offers.mock.calls.some(([{ heads }]) => heads.length > 0), { interval: 5 });

  const written = moved.at(-1);
  objects.splice(objects.indexOf(written), 1);
  expect(stayer.isReady()).toBe(false);
  expect(new Set(await readAll())).toEqual(new Set(['HIT']));
  expect(fetchedSince()).toEqual([]);
  await system.client.put(written.name, 'new');
  open();
  await closed;
  expect((await system.client.get(written.name)).text).toBe('new');
});

test.each(
  sample([
    ['with FLEET_HANDOVER_SECONDS=0', { FLEET_HANDOVER_SECONDS: '0' }, false],
    ['to a node with another store', {}, true],
  ]),
)('nothing is handed over %s', async (_, env, hasOtherStore) => {
  const { system, readAll } = await warmFleet({ env });
  const endpoint = system.env.UPSTREAM_ENDPOINT;
  const node = await system.addNode(
    hasOtherStore ? { UPSTREAM_ENDPOINT: endpoint.replace('127.0.0.1', 'localhost') } : {},
  );
  await system.settled();
  expect((await node.node.stats(0)).handover).toMatchObject({ receivedBytes: 0, receivedObjects: 0 });
  await readAll();
});
