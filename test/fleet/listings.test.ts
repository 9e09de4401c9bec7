// The listings that a node keeps, on a fake clock.
import { expect, test } from 'vitest';
import { ALONE } from '../../cache-node/membership/ownership.ts';
import { gate } from '../rig/store.ts';
import { nodeWith } from './node-with.ts';

const RULES = { CACHE_RULES: JSON.stringify([{ prefix: 'b/', listSeconds: '1h' }]) };

async function list({ node }: ReturnType<typeof nodeWith>, prefix = '') {
  const request = { name: `b/${prefix}`, query: `prefix=${prefix}`, headers: {}, refresh: false, cachedOnly: false };
  const reply = await node.list(request);
  if (reply.kind !== 'listing') return reply.kind === 'refusal' ? reply.reason : reply.kind;
  const keys = [...reply.body.toString().matchAll(/<Key>(.*?)</g)].map(([, key]) => key);
  return [reply.fetched ? 'miss' : 'hit', ...keys].join(' ');
}

test.each([
  ['says that it lacks the rule', false],
  ['joins, and has the rule by the time that it is asked', true],
])('a listing is not served again after another node %s', async (_, joins) => {
  const other = { listPrefixes: ['b/'], ping: async () => ({ leaseless: false, listPrefixes: other.listPrefixes }) };
  const ownership = { ...ALONE, others: () => ['other'] };
  const world = nodeWith(RULES, { ownership, peers: { get: () => other, keepOnly() {} } });
  expect([await list(world), await list(world)]).toEqual(['miss', 'hit']);

  // An object's owner that lacks the rule does not send its writer to the owner of the listings.
  other.listPrefixes = [];
  world.put('a');
  if (joins) world.node.move({ from: 1, sureUntil: 0, gained: () => false });
  else expect(await world.clock.advance(7000).then(() => list(world))).toBe('settling');

  other.listPrefixes = ['b/'];
  await world.clock.advance(7000);
  expect(await list(world)).toBe('miss a');
});

test('a node fetches 32 listings at once, and meanwhile serves hits and shares those fetches', async () => {
  const [world, store] = [nodeWith(RULES), gate()];
  await list(world, 'cached');
  const { send } = world.upstream;
  world.upstream.send = (request) => store.opened.then(() => send(request));
  const listings = Array.from({ length: 34 }, (_, i) => list(world, `p${i}`));
  await world.clock.advance(0);
  const shared = list(world, 'p0');
  expect(await list(world, 'cached')).toBe('hit');
  store.open();
  expect(await Promise.all(listings)).toEqual([...Array(32).fill('miss'), 'busy', 'busy']);
  expect([await shared, world.asked.length, await list(world, 'p33')]).toEqual(['miss', 33, 'miss']);
});
