import { setTimeout as sleep } from 'node:timers/promises';
import type { FleetStats } from '../../lib/fleet/operations.ts';
import type { DiskStats, HandoverStats, NodeStats } from '../../lib/fleet/peer.ts';
import { addCounts } from '../../lib/fleet/tally.ts';
import { formatBytes, formatCount, formatPercent, formatQuantity } from '../format.ts';
import { countBypasses, explainBypasses } from '../health/bypasses.ts';
import { type FormerNode, formerNodes } from '../health/departures.ts';
import type { Problem } from '../health/problem.ts';
import { findProblems } from '../health/problems.ts';
import { type Client, explain } from './client.ts';
import { describeDisks, explainFault, sumDisks } from './disks.ts';
import { describeHandovers, sumHandovers } from './handovers.ts';
import type { Operation } from './run.ts';
import { headedTable, isLive, paint, print, printable, printJson, s3Url } from './terminal.ts';
import { describeUsage } from './usage.ts';

interface StatsFlags {
  hottest: number;
  watch?: true;
  interval: number;
}

interface Figures extends Omit<NodeStats, 'hottest' | 'disk' | 'usage' | 'handover' | 'vitals'> {
  handover: HandoverStats;
  /** Hits over hits and misses, as it has always been. People are shown `readHitRatio`. */
  hitRatio: number | null;
  /** Hits, misses and bypasses. A read of a dry run counts once, as what it would have been. */
  reads: number;
  /** Hits over all reads. */
  readHitRatio: number | null;
  bypasses: number;
  /** Bytes from the cache over all bytes of object reads, bypasses included. */
  byteHitRatio: number | null;
  /** Absent without a disk. */
  disk?: DiskStats;
}

type Breakdown = 'bypassReasons' | 'bypassCauses' | 'evictionLimits' | 'prefetchBytes';

export interface StatsReport {
  time: string;
  epoch: number;
  problems: Problem[];
  formerNodes: FormerNode[];
  nodes: ({ address: string } & (Figures | { error: string }))[];
  total: Figures;
  usage: FleetStats['usage'];
  hottest: NodeStats['hottest'];
}

const CLEAR_SCREEN = '\x1b[H\x1b[J';
const HEADINGS = [
  ...['Node', 'Hits', 'Misses', 'Bypasses', 'Hit ratio', 'Bytes from cache'],
  ...['Memory', 'Limit', 'Objects', 'Evictions', 'Working set', ''],
];

const LIMITS: Record<string, string> = {
  size: 'the memory budget is full: raise CACHE_MAX_SIZE_BYTES, or the memory of the container',
  rule: 'their prefix had reached the maxBytes of its rule',
  entries: 'there are as many objects as CACHE_MAX_ENTRIES allows',
  heap: "small objects fill V8's heap: raise --max-old-space-size in NODE_OPTIONS",
  container: "the process came near its container's memory limit, and shrank its cache",
};

export function stats({ hottest, watch, interval }: StatsFlags): Operation {
  return async (cache, json) => {
    const report = await fetchStats(cache, hottest);
    if (watch) return keepWatching(report, () => fetchStats(cache, hottest), interval * 1000, json);
    if (json) printJson(report);
    else print(describe(report));
    return report.nodes.length > 0 && report.nodes.every((node) => !('error' in node));
  };
}

export async function fetchStats(cache: Client, hottest: number): Promise<StatsReport> {
  const {
    epoch,
    nodes,
    usage,
    vitals,
    departures = [],
    rosterFault,
  } = await cache.operate<FleetStats>('GET', 'stats', [['hottest', String(hottest)]], 'nodes');
  const answered = nodes.flatMap((node) => ('stats' in node ? [node.stats] : []));
  const former = formerNodes(departures, Date.now());
  return {
    time: new Date().toISOString(),
    epoch,
    problems: findProblems({ own: vitals ? [vitals] : [], nodes, former, rosterFault }),
    formerNodes: former,
    nodes: nodes.map((node) => ('stats' in node ? { address: node.address, ...figuresOf([node.stats]) } : node)),
    total: figuresOf(answered),
    usage,
    hottest: answered
      .flatMap((node) => node.hottest)
      .sort((a, b) => b.reads - a.reads)
      .slice(0, hottest),
  };
}

function figuresOf(nodes: readonly NodeStats[]): Figures {
  const sum = (
    field: Exclude<keyof NodeStats, 'hottest' | 'usage' | 'disk' | 'handover' | 'vitals' | Breakdown>,
  ): number => nodes.reduce((total, node) => total + (node[field] ?? 0), 0);
  const sumEach = (field: Breakdown): Record<string, number> => {
    const sums = {};
    // A front end of the first release passes none of these on.
    for (const node of nodes) addCounts(sums, node[field] ?? {});
    return sums;
  };
  const share = (part: number, rest: number): number | null => (part + rest > 0 ? part / (part + rest) : null);
  const bypassReasons = sumEach('bypassReasons');
  const disk = sumDisks(nodes);
  const notHits = sum('misses') + countBypasses(bypassReasons);
  return {
    hits: sum('hits'),
    misses: sum('misses'),
    hitRatio: share(sum('hits'), sum('misses')),
    reads: sum('hits') + notHits,
    readHitRatio: share(sum('hits'), notHits),
    bypasses: Object.values(bypassReasons).reduce((total, count) => total + count, 0),
    bypassReasons,
    bypassCauses: sumEach('bypassCauses'),
    bytesFromCache: sum('bytesFromCache'),
    bytesFromStore: sum('bytesFromStore'),
    byteHitRatio: share(sum('bytesFromCache'), sum('bytesFromStore')),
    sizeBytes: sum('sizeBytes'),
    maxSizeBytes: sum('maxSizeBytes'),
    residentBytes: sum('residentBytes'),
    objects: sum('objects'),
    evictions: sum('evictions'),
    evictionLimits: sumEach('evictionLimits'),
    prefetchBytes: sumEach('prefetchBytes'),
    uniqueKeys: sum('uniqueKeys'),
    uniqueBytes: sum('uniqueBytes'),
    handover: sumHandovers(nodes),
    ...(disk && { disk }),
  };
}

/** Redraws a terminal, and appends to a pipe. A cache that stops answering is shown as such, and asked again. */
async function keepWatching(
  first: StatsReport,
  fetchNext: () => Promise<StatsReport>,
  intervalMs: number,
  json: boolean,
): Promise<never> {
  const stop = (): never => process.exit(0);
  process.on('SIGINT', stop).on('SIGTERM', stop).stdout.on('error', stop);
  const show = (value: object, text: string): void => {
    if (json) printJson(value);
    else print(isLive(process.stdout) ? `${CLEAR_SCREEN}${text}` : `${text}\n`);
  };
  show(first, `${first.time}\n${describe(first)}`);
  for (let earlier = first; ; ) {
    await sleep(intervalMs);
    try {
      const report = await fetchNext();
      show(report, `${report.time}  ${describeRate(earlier, report)}\n${describe(report)}`);
      earlier = report;
    } catch (error) {
      const time = new Date().toISOString();
      show({ time, error: explain(error) }, `${time}  ${printable(explain(error))}`);
    }
  }
}

/** Node by node, since one that has just come, gone or restarted would make the total jump. */
function describeRate(earlier: StatsReport, later: StatsReport): string {
  let [hits, reads] = [0, 0];
  for (const node of later.nodes) {
    const before = earlier.nodes.find(({ address }) => address === node.address);
    if (!before || 'error' in before || 'error' in node) continue;
    hits += Math.max(0, node.hits - before.hits);
    reads += Math.max(0, node.reads - before.reads);
  }
  if (reads === 0) return 'now: no reads';
  const perSecond = (reads * 1000) / (Date.parse(later.time) - Date.parse(earlier.time));
  return `now: ${formatCount(Math.ceil(perSecond))} reads/s, ${formatPercent(hits / reads)} hits`;
}

function describe({ nodes, total, usage, hottest, problems }: StatsReport): string {
  if (nodes.length === 0) return problems.flatMap(describeProblem).join('\n').trimEnd();
  const rows = nodes.map((node) => [printable(node.address), ...('error' in node ? ['?'] : cells(node))]);
  if (nodes.length > 1) rows.push(['Total', ...cells(total)]);
  const errors = nodes.flatMap((node) => ('error' in node ? [paint('red', printable(node.error))] : []));
  const keys = hottest.map(({ name, reads }) => [formatCount(reads), s3Url(name)]);
  return [
    ...problems.flatMap(describeProblem),
    ...headedTable(HEADINGS, rows, [0, HEADINGS.length - 1]),
    ...errors,
    ...describeDryRun(total.bypassReasons['dry-run']),
    ...describeGuesses(total.prefetchBytes),
    ...describeHandovers(total.handover),
    ...describeDisks(nodes, total.disk),
    ...describeUsage(usage, total.disk !== undefined),
    ...section(['Bypasses', 'Reason', 'The store answered, because'], bypassRows(total)),
    ...section(
      ['Evictions', 'Limit', 'They left, because'],
      explained(total.evictionLimits, (limit) => LIMITS[limit] ?? limit),
    ),
    ...section(['Faults', 'Kind', 'What happened on the disk'], explained(total.disk?.faults ?? {}, explainFault)),
    ...section(['Reads', 'Hottest keys'], keys),
  ].join('\n');
}

function describeProblem({ severity, message, advice, where }: Problem): string[] {
  const label = severity === 'error' ? paint('red', 'error  ') : paint('yellow', 'warning');
  const place = where.length > 0 ? ` (${where.join(', ')})` : '';
  return [`${label}  ${printable(message + place)}`, `         → ${printable(advice)}`, ''];
}

function describeDryRun(reads = 0): string[] {
  const note = `Dry run: the store answered ${formatQuantity(reads, 'read')}, which count as what the cache would have served.`;
  return reads > 0 ? ['', note] : [];
}

function bypassRows({ bypassReasons, bypassCauses }: Figures): string[][] {
  return explainBypasses({ ...bypassReasons, ...bypassCauses }).map(({ reads, reason, meaning, advice }) =>
    [formatCount(reads), reason, `${meaning}. ${advice}`].map(printable),
  );
}

function describeGuesses({ guessed = 0, used = 0, wasted = 0 }: Figures['prefetchBytes']): string[] {
  const [all, read, unread] = [guessed, used, wasted].map(formatBytes);
  return guessed > 0 ? ['', `Fetched ahead of clients: ${all}, of which ${read} were used and ${unread} wasted.`] : [];
}

function explained(counts: Record<string, number>, meaningOf: (name: string) => string): string[][] {
  return Object.entries(counts)
    .sort(([, a], [, b]) => b - a)
    .map(([name, count]) => [formatCount(count), printable(name), printable(meaningOf(name))]);
}

/** A table of a count and words, or nothing if it has no rows. */
function section(headings: string[], rows: string[][]): string[] {
  return rows.length > 0 ? ['', ...headedTable(headings, rows, [1, 2])] : [];
}

function cells(figures: Figures): string[] {
  return [
    formatCount(figures.hits),
    formatCount(figures.misses),
    formatCount(countBypasses(figures.bypassReasons)),
    ...[figures.readHitRatio, figures.byteHitRatio].map((share) => (share === null ? '-' : formatPercent(share))),
    formatBytes(figures.sizeBytes),
    formatBytes(figures.maxSizeBytes),
    formatCount(figures.objects),
    formatCount(figures.evictions),
    formatBytes(figures.uniqueBytes),
    `in ${formatQuantity(figures.uniqueKeys, 'key')}`,
  ];
}
