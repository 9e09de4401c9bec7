import { expect, test } from 'vitest';
import { Confirmation } from '../../lib/fleet/confirmation.ts';
import { type Peer, PeerError } from '../../lib/fleet/peer.ts';
import { fixedRoster } from '../../lib/fleet/roster.ts';
import { FleetView } from '../../lib/fleet/view.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';

test.each([
  ['answers pings stays', true, []],
  ['does not answer pings is removed', false, ['a']],
])('a node that misses the deadline of a batch and %s', async (_, answers, expected) => {
  const context = { clock: new FakeClock(), metrics: new Metrics(), log: createLog('silent') };
  const late = () => Promise.reject(new PeerError('a', true, 'deadline'));
  const node = { change: late, ping: answers ? async () => ({ leaseless: false, listPrefixes: [] }) : late };
  const removed = new Set<string>();
  const load = async () => fixedRoster(['a'], 3000);
  const source = { load, remove: ({ node: address }) => removed.add(address) && load() };
  const view = new FleetView(source, { get: () => node as unknown as Peer, keepOnly() {} }, context);
  const names = Array.from({ length: 1000 }, (_, i) => `b/${i}`);
  const confirming = new Confirmation(view, context).confirm({ names, prefixes: [] });
  await expect(context.clock.run(confirming)).rejects.toThrow(answers ? 'a: busy' : 'a: unreachable');
  expect([...removed]).toEqual(expected);
});
