// For --check: calls each node once, as this server would.
import { systemClock } from '../../lib/async/clock.ts';
import { PeerError } from '../../lib/fleet/peer.ts';
import { liveTokens } from '../../lib/settings/secrets.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import { createLog, describeError } from '../../lib/telemetry/log.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { listedNodes, type Probe } from './probe.ts';

const PING_DEADLINE_MS = 2000;

export async function probeNodes(settings: Settings): Promise<Probe[]> {
  const nodes = await listedNodes(settings);
  if (nodes.length === 0) return [];
  const instruments = { clock: systemClock, metrics: new Metrics(), log: createLog('silent') };
  const { connectFleet } = await import('../../lib/wiring/fleet.ts');
  try {
    const tokens = (await liveTokens(settings, instruments.log)).get;
    const { peers } = connectFleet(settings, instruments, { tokens });
    const pings = await Promise.allSettled(nodes.map((node) => peers.get(node).ping(PING_DEADLINE_MS)));
    peers.close();
    const failures = pings.flatMap((ping) => (ping.status === 'rejected' ? failure(ping.reason) : []));
    if (failures.length > 0) return failures;
    return [{ verdict: 'good', message: 'Every node answers', fields: { nodes: nodes.length } }];
  } catch (error) {
    return [failure(error)];
  }
}

/** A node that is not there may just not have started yet. One that is there and refuses us is set up otherwise. */
function failure(error: unknown): Probe {
  const fields = { error: describeError(error) };
  return error instanceof PeerError && error.unreachable
    ? { verdict: 'doubtful', message: 'A node does not answer', fields }
    : { verdict: 'bad', message: 'The fleet cannot be used', fields };
}
