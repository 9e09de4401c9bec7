// What a node makes of an offered head, rule by rule, and the order in which it offers its own.
import { expect, onTestFinished, test } from 'vitest';
import { LeasedOwnership } from '../../cache-node/membership/ownership.ts';
import { type Found, type Offer, type Peer, PeerError } from '../../lib/fleet/peer.ts';
import { newRoster, nextEpoch } from '../../lib/fleet/roster.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { PLAIN_READ } from '../rig/plain-read.ts';
import { nodeWith } from './node-with.ts';

const LEASE_MS = 3000;

/** Node `old` has had every object. What it offers is caught, so that a test can deliver it when it likes. */
async function twoNodes(env = {}) {
  const clock = new FakeClock();
  const offers: Offer[] = [];
  const failures = { left: 0 };
  const catcher = {
    allClear: async () => undefined,
    async offer(offer: Offer) {
      if (failures.left-- > 0) throw new PeerError('new', false, 'The stream was reset');
      if (offer.heads.length > 0) offers.push(offer);
      return { ...offer, settling: false, busyMs: 0, keptBytes: 0 };
    },
    claim: async () => undefined,
  } as unknown as Peer;
  const [giver, taker] = ['old', 'new'].map((name) => {
    const ownership = new LeasedOwnership(name, clock);
    const world = nodeWith(env, { ownership, peers: { get: () => catcher, keepOnly() {} } }, clock);
    ownership.onMove = (move) => world.node.move(move);
    onTestFinished(() => world.node.close());
    return { ...world, ownership };
  });
  let roster = newRoster(LEASE_MS);
  const renew = () => [giver, taker].map(({ ownership }) => ownership.observe(roster, clock.now()));
  async function changeTo(...owners: string[]) {
    for (const owner of owners) roster = nextEpoch(roster, [owner]);
    renew();
    await clock.advance(LEASE_MS);
    renew();
  }
  await changeTo('old');
  return {
    ...{ clock, giver, taker, offers, failures, changeTo, renew },
    deliver: () => clock.run(Promise.all(offers.map((offer) => taker.node.offer({ ...offer, epoch: roster.epoch })))),
    purge: () => taker.node.change({ ...roster, names: [], prefixes: ['b/'], writeId: '', holdMs: 0 }),
  };
}

/** The sandbox dates an object by the real clock, so a head is young until its node has watched it for two seconds. */
async function withCached({ isYoung = false, env = {} } = {}) {
  const nodes = await twoNodes(env);
  for (const { put } of [nodes.giver, nodes.taker]) put('k');
  await nodes.giver.read('k');
  if (!isYoung) await nodes.clock.advance(2500).then(nodes.renew);
  const outcome = async () => {
    await nodes.deliver();
    const { fetched, revalidated } = (await nodes.taker.reply('k')) as Found;
    return revalidated ? 'unconfirmed' : fetched ? 'declined' : 'trusted';
  };
  return { ...nodes, outcome };
}

test('a head from the last owner is trusted, but not for a read that says no-cache', async () => {
  const { changeTo, outcome, taker } = await withCached({ isYoung: true });
  await changeTo('new');
  expect(await outcome()).toBe('trusted');
  expect(await taker.node.read({ ...PLAIN_READ, name: 'b/k', refresh: true })).toMatchObject({ fetched: true });
});

test('a head keeps its age', async () => {
  const { changeTo, outcome, clock, taker } = await withCached({ env: { CACHE_TTL_SECONDS: '5' } });
  await changeTo('new');
  expect(await outcome()).toBe('trusted');
  await clock.advance(2600);
  expect(await taker.reply('k')).toMatchObject({ revalidated: true });
});

test('a head is declined after a purge at the new owner', async () => {
  const { changeTo, outcome, purge } = await withCached();
  await changeTo('new');
  expect((await purge()).refusal).toBeUndefined();
  expect(await outcome()).toBe('declined');
});

test.each([
  [false, 'unconfirmed'],
  [true, 'declined'],
])('a head whose object had a third owner (young: %s) is %s', async (isYoung, expected) => {
  const { changeTo, outcome } = await withCached({ isYoung });
  await changeTo('third', 'new');
  expect(await outcome()).toBe(expected);
});

test('a head that comes after the new owner has forgotten its writes is unconfirmed', async () => {
  const { changeTo, outcome, clock, renew } = await withCached();
  await changeTo('new');
  await clock.advance(60_000).then(renew);
  expect(await outcome()).toBe('unconfirmed');
});

test('a head is unconfirmed, and not lost, after more writes than the new owner can remember', async () => {
  const { changeTo, outcome, taker } = await withCached();
  await changeTo('new');
  for (let i = 0; i < 12_000; i++) taker.node.handover.seen.add(`b/${i}`.padEnd(1000, '-'), false);
  expect(await outcome()).toBe('unconfirmed');
});

test('a head is declined once a read that says no-cache has found its object gone', async () => {
  const { giver, taker, changeTo, deliver } = await twoNodes();
  giver.put('k');
  await giver.read('k');
  await changeTo('new');
  expect(await taker.node.read({ ...PLAIN_READ, name: 'b/k', refresh: true })).toMatchObject({ status: 404 });
  await deliver();
  expect(await taker.reply('k')).toMatchObject({ status: 404 });
});

test('an offer that fails is sent again', async () => {
  const { changeTo, outcome, failures } = await withCached();
  failures.left = 4;
  await changeTo('new');
  expect(await outcome()).toBe('trusted');
});

test('a hold outlasts a move away and back in which no other node took it', async () => {
  const { giver, changeTo } = await withCached();
  await giver.change('k', 'write', 15_000);
  await changeTo('new', 'old');
  expect(await giver.read('k')).toBe('held');
});

test('the hottest are offered first, in rounds, and keep their rank', async () => {
  const { giver, taker, offers, changeTo, deliver } = await twoNodes();
  for (let i = 0; i < 300; i++) {
    giver.put(`k${i}`);
    await giver.reply(`k${i}`);
  }
  await giver.reply('k299');
  const rank = giver.node.memory.rankOf('b/k299');
  await changeTo('new');
  expect(offers.map(({ heads }) => heads.length)).toEqual([1, 256, 43]);
  expect(offers[0].heads[0].key).toBe('b/k299');
  expect(giver.node.memory.objectCount).toBe(0);
  await deliver();
  expect(taker.node.memory.rankOf('b/k299')).toBe(rank);
  expect(taker.node.memory.rankOf('b/k0')).toBeLessThan(rank);
});
