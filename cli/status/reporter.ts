// Gathers the status report. Its port has no key, so it limits how often it asks and passes on only chosen fields.
import { type Clock, within } from '../../lib/async/clock.ts';
import type { NodeStats, Peer } from '../../lib/fleet/peer.ts';
import { askForStats, type NodeAnswer } from '../../lib/fleet/survey.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import { BUCKET_BOUNDS, type MetricName } from '../../lib/telemetry/definitions.ts';
import type { Sample } from '../../lib/telemetry/metrics.ts';
import type { Snapshots } from '../../lib/telemetry/snapshots.ts';
import type { VitalSigns } from '../../lib/telemetry/vitals.ts';
import manifest from '../../package.json' with { type: 'json' };
import { countBypasses } from '../health/bypasses.ts';
import { formerNodes } from '../health/departures.ts';
import { findProblems, processesIn, sumRecent } from '../health/problems.ts';
import type { NodeFigures, Report, Role, ServerFigures } from './report.ts';
import { publicSettings } from './settings.ts';
import { RunningTotals } from './totals.ts';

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
  /** Of this process, and of its workers as of the last snapshot. */
  vitals(): VitalSigns[];
}

export function statusReporter(settings: Settings, clock: Clock, subject: StatusSubject): () => Promise<Report> {
  const { role, shown, snapshots, vitals } = subject;
  const askNode = nodeAsker(clock);
  const view = 'node' in shown ? undefined : shown;
  const askNodes =
    'node' in shown
      ? async (): Promise<NodeAnswer[]> => [await askNode(shown.address, shown.node)]
      : fleetAsker(shown, askNode, clock);
  const totals = new RunningTotals();

  return sharedFor(REPORT_LIFE_MS, clock, async () => {
    const uptimeMs = Math.round(clock.now());
    const [samples, nodes] = await Promise.all([snapshots(), askNodes()]);
    for (const node of nodes) if ('stats' in node) totals.note(node.address, node.stats);
    const former = formerNodes(view?.departures ?? [], clock.date());
    const evidence = { own: vitals(), nodes, former, rosterFault: view?.rosterFault };
    const processes = processesIn(evidence);
    const server = serverFigures(samples, processes);
    const bypasses = Object.fromEntries(named(samples, 'cache.bypass').map(({ label, value }) => [label, value]));
    return {
      version: manifest.version,
      role,
      startedAt: new Date(performance.timeOrigin).toISOString(),
      uptimeMs,
      problems: findProblems(evidence),
      isDryRun: (role !== 'node' && settings.CACHE_DRYRUN) || 'bypass dry-run' in sumRecent(processes),
      ...totals.report({ figures: { hits: server.requests.hit, misses: server.requests.miss }, bypasses }),
      server,
      nodes: nodes.map((it) => ({ address: it.address, figures: 'stats' in it ? nodeFigures(it.stats) : null })),
      formerNodes: former,
      settings: publicSettings(settings, role),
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

type NodeAsker = (address: string, node: Peer) => Promise<NodeAnswer>;

/** Only the roster tells a planned stop from a loss, so it is also read whenever a node has gone or fallen silent. */
function fleetAsker(view: FleetView, askNode: NodeAsker, clock: Clock): () => Promise<NodeAnswer[]> {
  const refresh = (): Promise<unknown> => within(clock, PATIENCE_MS, view.refresh());
  const refreshSeldom = sharedFor(ROSTER_LIFE_MS, clock, refresh);
  let before: string | undefined;
  return async () => {
    await refreshSeldom();
    const listed = (): string[] => view.current?.nodes ?? [];
    const answers = await Promise.all(listed().map((address) => askNode(address, view.peers.get(address))));
    const answered = answers.flatMap((it) => ('stats' in it ? it.address : []));
    const state = (): string => [view.current?.generation, view.current?.epoch, ...answered].join();
    if (before !== undefined && before !== state()) await refresh();
    before = state();
    return answers.filter(({ address }) => listed().includes(address));
  };
}

/** A node that still owes an answer is not asked again. */
function nodeAsker(clock: Clock): NodeAsker {
  const owing = new Set<string>();
  return async (address, node) => {
    const silence = { address, error: 'It has not answered in time' };
    if (owing.has(address)) return silence;
    owing.add(address);
    // With 0, the node lists none of its hottest objects.
    const answer = askForStats(address, node, 0).finally(() => owing.delete(address));
    return (await within(clock, PATIENCE_MS, answer)) ?? silence;
  };
}

function nodeFigures(stats: NodeStats): NodeFigures {
  const { hits, misses, bypassReasons, bytesFromCache, bytesFromStore, objects, disk, handover } = stats;
  return {
    hits,
    misses,
    bypasses: countBypasses(bypassReasons),
    bytesFromCache,
    bytesFromStore,
    toSend: handover?.toSend ?? 0,
    toReceive: handover?.toReceive ?? 0,
    objects,
    memory: { bytes: stats.sizeBytes, maxBytes: stats.maxSizeBytes },
    disk: disk ? { bytes: disk.sizeBytes, maxBytes: disk.maxSizeBytes } : null,
  };
}

function serverFigures(samples: readonly Sample[], processes: readonly VitalSigns[]): ServerFigures {
  const latencies = named(samples, 'cache.latency');
  const count = (outcome: string): number => sum(latencies.find(({ label }) => label === outcome)?.buckets ?? []);
  const counts = [...BUCKET_BOUNDS, Infinity].map((_, i) => sum(latencies.map(({ buckets }) => buckets?.[i] ?? 0)));
  return {
    requests: { hit: count('hit'), miss: count('miss'), bypass: count('bypass'), other: count('other') },
    latency: { boundsMs: BUCKET_BOUNDS, counts },
    storeErrors: sum(processes.map(({ storeFailures }) => storeFailures)),
  };
}

function named(samples: readonly Sample[], name: MetricName): Sample[] {
  return samples.filter((sample) => sample.name === name);
}

function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}
