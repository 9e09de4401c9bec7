// Nodes and writers whose picture of the roster is out of date, on a fake clock.
import { expect, test } from 'vitest';
import { LeasedOwnership } from '../../cache-node/membership/ownership.ts';
import { Confirmation } from '../../lib/fleet/confirmation.ts';
import { Ring } from '../../lib/fleet/ring.ts';
import { newRoster, nextEpoch, type Roster } from '../../lib/fleet/roster.ts';
import { FleetView } from '../../lib/fleet/view.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { nodeWith } from './node-with.ts';

const LEASE_MS = 3000;
const EMPTY = newRoster(LEASE_MS);

function leasedNode(self: string, clock = new FakeClock()) {
  const ownership = new LeasedOwnership(self, clock);
  const world = nodeWith({}, { ownership }, clock);
  ownership.onMove = (move) => world.node.move(move);
  return { ...world, sees: (roster: Roster) => ownership.observe(roster, clock.now()) };
}

async function settle(roster: Roster, ...nodes: ReturnType<typeof leasedNode>[]) {
  for (const node of nodes) node.sees(roster);
  await nodes[0].clock.advance(LEASE_MS);
  for (const node of nodes) node.sees(roster);
}

test('an object that went to another node and came back between two reads of the roster is fetched again', async () => {
  const [node, before] = [leasedNode('a'), nextEpoch(EMPTY, ['a'])];
  node.put('k');
  await settle(before, node);
  expect([await node.read('k'), await node.read('k')]).toEqual(['found miss', 'found hit']);
  const after = nextEpoch(nextEpoch(before, ['b']), ['a']);
  node.sees(after);
  expect(await node.read('k')).toBe('settling');
  await settle(after, node);
  expect(await node.read('k')).toBe('found miss');
});

test("when a roster starts over with a shorter lease, a new owner waits for the former owner's longer one", async () => {
  const [node, shorter] = [leasedNode('a'), nextEpoch(newRoster(LEASE_MS / 3), ['a'])];
  node.put('k');
  await settle(nextEpoch(EMPTY, ['b']), node);
  const readAfter = async (ms: number) => {
    await node.clock.advance(ms);
    node.sees(shorter);
    return node.read('k');
  };
  expect([await readAfter(0), await readAfter(LEASE_MS - 1), await readAfter(1)]).toEqual([
    'settling',
    'settling',
    'found miss',
  ]);
});

const KEY = [...'abcdefghijklmnop'].find((key) => new Ring(['a', 'b']).nodeFor(`b/${key}`) === 'b');

test.each([
  ['a purge of a prefix', 'one node', ['a'], { names: [], prefixes: ['b/'] }],
  ['a write', 'no node', [], { names: [`b/${KEY}`], prefixes: [] }],
])('%s reaches a node that joined after the front end saw %s', async (_, __, known, scope) => {
  const clock = new FakeClock();
  const nodes = { a: leasedNode('a', clock), b: leasedNode('b', clock) };
  let roster = nextEpoch(EMPTY, known);
  const source = { load: async () => roster, remove: () => expect.unreachable('Both nodes are well') };
  const view = new FleetView(source, { get: (address) => nodes[address].node, keepOnly() {} }, nodes.a);
  await clock.run(view.ready());
  roster = nextEpoch(roster, ['a', 'b']);
  await settle(roster, nodes.a, nodes.b);
  const { put, read } = nodes.b;
  put(KEY);
  expect([await read(KEY), await read(KEY)]).toEqual(['found miss', 'found hit']);
  await clock.run(new Confirmation(view, nodes.a).confirm(scope));
  expect(await read(KEY)).toBe('found miss');
});
