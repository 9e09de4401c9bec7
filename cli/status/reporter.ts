// Gathers the status report. Its port has no key, so it limits how often it asks and passes on only chosen fields.
import { type Clock, within } from '../../lib/async/clock.ts';
import type { NodeStats, Peer } from '../../lib/fleet/peer.ts';
import { addCounts } from '../../lib/fleet/tally.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import { describeSettings } from '../../lib/settings/describe.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import { BUCKET_BOUNDS, type MetricName } from '../../lib/telemetry/definitions.ts';
import type { Sample } from '../../lib/telemetry/metrics.ts';
import type { Snapshots } from '../../lib/telemetry/snapshots.ts';
import manifest from '../../package.json' with { type: 'json' };
import { explainBypass } from '../operate/bypass.ts';
import type { NodeFigures, Report, Role, ServerFigures } from './report.ts';

/** Everybody who asks within this time gets the same report. */
const REPORT_LIFE_MS = 1000;
/** Reading the roster is a request to the store, so it is done less often. */
const ROSTER_LIFE_MS = 10_000;
/** A node or a store that hangs delays a report by no more than this. */
const PATIENCE_MS = 1000;

export interface StatusSubject {
  role: Role;
  /** The fleet whose nodes are shown, or the one node that this process is. */
  shown: FleetView | { address: string; node: Peer };
  snapshots: Snapshots;
}

export function statusReporter(settings: Settings, clock: Clock, subject: StatusSubject): () => Promise<Report> {
  const { role, shown, snapshots } = subject;
  const findNodes =
    'node' in shown ? async (): Promise<[string, Peer][]> => [[shown.address, shown.node]] : nodesOf(shown, clock);
  const askNode = nodeAsker(clock);
  const askNodes = async (): Promise<{ address: string; stats: NodeStats | undefined }[]> =>
    Promise.all((await findNodes()).map(async ([address, node]) => ({ address, stats: await askNode(address, node) })));

  return sharedFor(REPORT_LIFE_MS, clock, async () => {
    const uptimeMs = Math.round(clock.now());
    const [samples, nodes] = await Promise.all([snapshots(), askNodes()]);
    return {
      version: manifest.version,
      role,
      startedAt: new Date(performance.timeOrigin).toISOString(),
      uptimeMs,
      server: serverFigures(samples),
      nodes: nodes.map(({ address, stats }) => ({ address, figures: stats ? nodeFigures(stats) : null })),
      bypasses: bypasses(
        nodes.flatMap(({ stats }) => stats ?? []),
        samples,
      ),
      settings: publicSettings(settings),
    };
  });
}

/** Callers share one run of `work` while it lasts, and its result for `lifeMs` afterwards. */
function sharedFor<T>(lifeMs: number, clock: Clock, work: () => Promise<T>): () => Promise<T> {
  let result: Promise<T> | undefined;
  let expiresAt = 0;
  return () => {
    if (result && clock.now() < expiresAt) return result;
    expiresAt = Infinity;
    result = work().finally(() => {
      expiresAt = clock.now() + lifeMs;
    });
    return result;
  };
}

function nodesOf(view: FleetView, clock: Clock): () => Promise<[string, Peer][]> {
  const refresh = sharedFor(ROSTER_LIFE_MS, clock, () => within(clock, PATIENCE_MS, view.refresh()));
  return async () => {
    await refresh();
    return (view.current?.nodes ?? []).map((address) => [address, view.peers.get(address)]);
  };
}

/** A node that still owes an answer is not asked again. */
function nodeAsker(clock: Clock): (address: string, node: Peer) => Promise<NodeStats | undefined> {
  const owing = new Set<string>();
  return async (address, node) => {
    if (owing.has(address)) return undefined;
    owing.add(address);
    let stats: NodeStats | undefined;
    const ask = async (): Promise<void> => {
      // With 0, the node lists none of its hottest objects.
      stats = await node.stats(0).catch(() => undefined);
      owing.delete(address);
    };
    await within(clock, PATIENCE_MS, ask());
    return stats;
  };
}

function nodeFigures(stats: NodeStats): NodeFigures {
  const { hits, misses, bypassReasons, bytesFromCache, bytesFromStore, objects, disk } = stats;
  return {
    hits,
    misses,
    bypasses: sum(Object.values(bypassReasons)),
    bytesFromCache,
    bytesFromStore,
    objects,
    memory: { bytes: stats.sizeBytes, maxBytes: stats.maxSizeBytes },
    disk: disk ? { bytes: disk.sizeBytes, maxBytes: disk.maxSizeBytes } : null,
  };
}

function serverFigures(samples: readonly Sample[]): ServerFigures {
  const latencies = named(samples, 'cache.latency');
  const count = (outcome: string): number => sum(latencies.find(({ label }) => label === outcome)?.buckets ?? []);
  const counts = [...BUCKET_BOUNDS, Infinity].map((_, i) => sum(latencies.map(({ buckets }) => buckets?.[i] ?? 0)));
  return {
    requests: { hit: count('hit'), miss: count('miss'), bypass: count('bypass'), other: count('other') },
    latency: { boundsMs: BUCKET_BOUNDS, counts },
    storeErrors: sum(named(samples, 'cache.upstream_error').map(({ value }) => value)),
  };
}

function bypasses(nodes: readonly NodeStats[], samples: readonly Sample[]): Report['bypasses'] {
  const byNodes: Record<string, number> = {};
  for (const { bypassReasons } of nodes) addCounts(byNodes, bypassReasons);
  const byServer = Object.fromEntries(named(samples, 'cache.bypass').map(({ label, value }) => [label, value]));
  return Object.keys({ ...byNodes, ...byServer })
    .map((reason) => ({
      reason,
      meaning: explainBypass(reason),
      nodes: byNodes[reason] ?? 0,
      server: byServer[reason] ?? 0,
    }))
    .sort((a, b) => b.nodes + b.server - a.nodes - a.server);
}

/** `describeSettings` hides secrets. This also hides the settings that name buckets and objects. */
function publicSettings(settings: Settings): Report['settings'] {
  const entries = Object.entries(describeSettings(settings)).map(([name, value]) => {
    const namesObjects = name.endsWith('_PREFIXES') || String(value).startsWith('s3://');
    return [name, namesObjects ? '(set)' : value];
  });
  return Object.fromEntries(entries);
}

function named(samples: readonly Sample[], name: MetricName): Sample[] {
  return samples.filter((sample) => sample.name === name);
}

function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}
