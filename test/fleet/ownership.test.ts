// What a node may answer and confirm while the roster changes, on a fake clock.
import { expect, test } from 'vitest';
import { Membership } from '../../cache-node/membership/membership.ts';
import { LeasedOwnership } from '../../cache-node/membership/ownership.ts';
import { sleep } from '../../lib/async/clock.ts';
import { formatRoster, newRoster, nextEpoch } from '../../lib/fleet/roster.ts';
import { type RosterFile, RosterKeeper } from '../../lib/fleet/roster-keeper.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { nodeWith } from './node-with.ts';

const LEASE_MS = 3000;
const RULES = { CACHE_RULES: JSON.stringify([{ prefix: 'b/', listSeconds: 60 }]) };

function leasedNode(env = {}) {
  const clock = new FakeClock();
  const ownership = new LeasedOwnership('self', clock);
  const world = nodeWith(env, { ownership }, clock);
  ownership.onMove = (move) => world.node.move(move);
  let roster = newRoster(LEASE_MS);
  return {
    ...world,
    ownership,
    /** The node reads the roster, which has these nodes by now. */
    sees(...nodes: string[]) {
      if (String(nodes) !== String(roster.nodes)) roster = nextEpoch(roster, nodes);
      ownership.observe(roster, clock.now());
    },
    async confirm(scope: { prefixes?: string[]; listed?: string[] }) {
      const { generation, epoch } = roster;
      const request = { names: [], prefixes: [], ...scope, writeId: '', holdMs: 0, generation, epoch };
      return (await world.node.change(request)).refusal?.reason ?? 'confirmed';
    },
  };
}

test.each([
  ['a read', ['self']],
  ['the write by which it joins', []],
])('a node stops answering one lease after the store carried out %s, however late the answer', async (_, nodes) => {
  const world = leasedNode();
  const { clock, ownership, log } = world;
  let [text, carriedOutAt] = [formatRoster(nextEpoch(newRoster(LEASE_MS), nodes)), 0];
  const answerLate = <T>(answer: T) => {
    carriedOutAt = clock.now();
    return sleep(clock, 0.4 * LEASE_MS).then(() => answer);
  };
  const file: RosterFile = {
    read: () => answerLate({ text, etag: text, modifiedAt: 0 }),
    write(next, etag) {
      const isAccepted = etag === text;
      if (isAccepted) text = next;
      return answerLate(isAccepted);
    },
  };
  const peers = { get: () => world.node, keepOnly() {} };
  const membership = new Membership('self', ownership, new RosterKeeper(file, LEASE_MS, log), peers, world);
  await clock.run(membership.join());
  membership.stop();
  expect((await world.node.ping()).leaseless).toBe(false);
  // The roster may have changed just after that moment, and then another node takes over a lease later.
  await clock.advance(carriedOutAt + LEASE_MS - clock.now());
  expect(await world.read('a')).toBe('no-lease');
});

test('a purge of a prefix is not confirmed while a former owner may still answer', async () => {
  const { clock, sees, confirm } = leasedNode();
  const purgeAfter = async (ms: number, ...nodes: string[]) => {
    await clock.advance(ms);
    sees(...nodes);
    return confirm({ prefixes: ['b/'] });
  };
  sees('other', 'self');
  expect(await purgeAfter(LEASE_MS, 'other', 'self')).toBe('confirmed');
  expect(await purgeAfter(0, 'self')).toBe('settling');
  expect(await purgeAfter(LEASE_MS - 1, 'self')).toBe('settling');
  expect(await purgeAfter(1, 'self')).toBe('confirmed');
});

test("a write is confirmed for a rule's listings only by their owner, once it has settled and while it has a lease", async () => {
  const { clock, sees, confirm, change } = leasedNode(RULES);
  const { listed } = await change('a');
  sees('other');
  expect(await confirm({ listed })).toBe('not-owner');
  sees('self');
  expect(await confirm({ listed })).toBe('settling');
  await clock.advance(LEASE_MS);
  expect(await confirm({ listed })).toBe('no-lease');
  sees('self');
  expect(await confirm({ listed })).toBe('confirmed');
});
