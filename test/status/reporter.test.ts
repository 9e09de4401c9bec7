import { expect, it, vi } from 'vitest';
import { statusReporter } from '../../cli/status/reporter.ts';
import { FleetView, fixedSource } from '../../lib/fleet/view.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';

const never = () => new Promise(() => {});

function fleetOfTwo() {
  const clock = new FakeClock();
  const answer = async () => ({ hits: 7, bypassReasons: {} });
  const nodes = { a: { stats: vi.fn(answer) }, b: { stats: vi.fn(answer) } };
  const load = vi.fn(fixedSource(['a', 'b'], 1).load);
  const peers = { get: (address) => nodes[address], keepOnly() {} };
  const shown = new FleetView({ load }, peers, { clock, log: createLog('silent') });
  const snapshots = vi.fn(async () => []);
  const report = statusReporter(loadSettings({}, 'node'), clock, {
    role: 'front-end',
    shown,
    snapshots,
    vitals: () => [],
  });
  /** Ten callers every 100 ms. Resolves to the hits of each node in the last report. */
  const poll = async (seconds: number) => {
    const reports = [];
    for (let i = 0; i < seconds * 10; i++) {
      reports.push(...Array.from({ length: 10 }, report));
      await clock.advance(100);
    }
    await clock.advance(2000);
    return (await Promise.all(reports)).at(-1).nodes.map(({ figures }) => figures?.hits);
  };
  return { nodes, load, snapshots, poll, report };
}

it('asks the nodes and the workers once a second, and the store once in ten, however many poll', async () => {
  const { nodes, load, snapshots, poll } = fleetOfTwo();
  expect(await poll(20)).toEqual([7, 7]);
  expect([nodes.a.stats, snapshots, load].map(({ mock }) => mock.calls.length)).toEqual([20, 20, 2]);
});

it('reports a node that hangs, and does not ask it again', async () => {
  const { nodes, poll } = fleetOfTwo();
  nodes.b.stats.mockImplementation(never);
  expect(await poll(10)).toEqual([7, undefined]);
  expect(nodes.b.stats).toHaveBeenCalledOnce();
});

it('shows a node again once it answers', async () => {
  const { nodes, poll } = fleetOfTwo();
  nodes.a.stats.mockRejectedValueOnce(new Error('refused'));
  expect(await poll(1)).toEqual([undefined, 7]);
  expect(await poll(1)).toEqual([7, 7]);
});

it('keeps to the nodes that it knows while the store hangs', async () => {
  const { load, poll } = fleetOfTwo();
  await poll(1);
  load.mockImplementation(never);
  expect(await poll(30)).toEqual([7, 7]);
  expect(load).toHaveBeenCalledTimes(2);
});

it("keeps a restarted node's counts in the totals, and takes a handover for no problem", async () => {
  const { nodes, poll, report } = fleetOfTwo();
  const says = (id: string, hits: number, handover?: object) =>
    nodes.a.stats.mockResolvedValue({ hits, bypassReasons: {}, handover, vitals: { id, recent: {}, conditions: [] } });
  says('first', 100);
  await poll(1);
  says('second', 200, { toSend: 0, toReceive: 40, receivedBytes: 512, receivedObjects: 3 });
  await poll(1);
  expect(await report()).toMatchObject({
    problems: [],
    totals: { hits: 307, handedOverBytes: 512, handedOverObjects: 3 },
    nodes: [{ figures: { hits: 200, toReceive: 40 } }, { figures: { toReceive: 0 } }],
  });
});
