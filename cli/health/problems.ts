// The one place that decides what counts as a problem. The status page and `stats` show its list.
import type { NodeAnswer } from '../../lib/fleet/survey.ts';
import { addCounts } from '../../lib/fleet/tally.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import type { ConditionKind, VitalSigns } from '../../lib/telemetry/vitals.ts';
import { formatBytes, formatCount, formatQuantity } from '../format.ts';
import { countBypasses, explainBypasses } from './bypasses.ts';
import type { FormerNode } from './departures.ts';
import type { Problem } from './problem.ts';
import { CONDITIONS, error, INCIDENTS, ROSTER_ADVICE, SAME_SECRETS, type Wording, warning } from './wordings.ts';

export interface Evidence {
  /** Of the process that has asked the nodes, and of its workers. */
  own: readonly VitalSigns[];
  nodes: readonly NodeAnswer[];
  former: readonly FormerNode[];
  /** Why that process cannot read the roster. */
  rosterFault: string | undefined;
}

type Counts = Record<string, number>;
interface Process extends VitalSigns {
  name: string;
}

const FRONT_END = 'front end';
/** Every store fails a request now and then. */
const STORE = { minFailures: 3, minShare: 0.05 };
const BYPASSES = { minReads: 20, minShare: 0.2 };
/** A setting asks for these, or they end by themselves when the fleet has changed. */
const HARMLESS_BYPASSES = ['rule', 'too-large', 'dry-run', 'settling', 'not-owner'];
/** These only follow from a problem that has its own entry. */
const SECONDARY_BYPASSES = ['fetch-failed', 'unreachable', 'no-lease'];
const MIN_WASTED_BYTES = 32 * MiB;

/** Errors come first. Empty if all is well. */
export function findProblems(evidence: Evidence): Problem[] {
  const processes = processesIn(evidence);
  const recent = sumRecent(processes);
  const lasting = merged(processes.flatMap(ofConditions));
  const causes = [...lasting, ...ofFleet(evidence), ...ofRecentFailures(recent, lasting)];
  const problems = [
    ...causes,
    ...ofIncidents(processes),
    ...ofBypasses(recent, causes.length > 0),
    ...ofGuesses(recent),
  ];
  const isOneProcess = processes.length === 1 && evidence.nodes.every((node) => 'stats' in node);
  return problems
    .map((problem) => (isOneProcess && problem.kind !== 'node-lost' ? { ...problem, where: [] } : problem))
    .sort((a, b) => a.severity.localeCompare(b.severity));
}

/** Each one once, although a lone server is both a front end and a node. */
export function processesIn({ own, nodes }: Pick<Evidence, 'own' | 'nodes'>): Process[] {
  const all = [
    ...own.map((signs) => ({ ...signs, name: FRONT_END })),
    ...nodes.flatMap((it) => ('stats' in it && it.stats.vitals ? { ...it.stats.vitals, name: it.address } : [])),
  ];
  return [...new Map(all.map((process) => [process.id, process])).values()];
}

export function sumRecent(processes: readonly VitalSigns[]): Counts {
  const sums = {};
  for (const { recent } of processes) addCounts(sums, recent);
  return sums;
}

function ofConditions({ name, conditions, recent }: Process): Problem[] {
  const isRare = (recent['store.failed'] ?? 0) < STORE.minShare * (recent['store.asked'] ?? 0);
  return conditions
    .filter(({ kind }) => Object.hasOwn(CONDITIONS, kind))
    .filter(({ kind, times }) => !(kind.startsWith('store-') && isRare && times < STORE.minFailures))
    .map((it) => ({ kind: it.kind, ...CONDITIONS[it.kind as ConditionKind](it), where: [name] }));
}

function ofRecentFailures(
  { 'store.failed': failed = 0, 'store.asked': asked = 0 }: Counts,
  known: Problem[],
): Problem[] {
  if (failed < Math.max(STORE.minFailures, STORE.minShare * asked)) return [];
  if (known.some(({ kind }) => kind.startsWith('store-'))) return [];
  const share = `${formatCount(failed)} of ${formatCount(Math.max(failed, asked))} requests`;
  const wording = warning(
    `The store failed or refused ${share} in the last minute. It answered the latest one.`,
    "If this goes on, check the store's load and the cache's rights there. The log has more.",
  );
  return [{ kind: 'store-unsteady', ...wording, where: [] }];
}

function ofFleet({ nodes, former, rosterFault }: Evidence): Problem[] {
  const problems: Problem[] = [];
  const add = (kind: string, wording: Wording, ...where: string[]): void =>
    void problems.push({ kind, ...wording, where });
  if (rosterFault) {
    const message = `The list of nodes cannot be read (${rosterFault}), so changes to the fleet may be missed.`;
    add('roster-unreadable', error(message, ROSTER_ADVICE), FRONT_END);
  } else if (nodes.length === 0) {
    const advice = 'Start a node. If some are running, check that they have the same FLEET_ROSTER.';
    add('no-nodes', error('The fleet has no nodes, so every read goes to the store.', advice));
  }
  for (const node of nodes) {
    if ('stats' in node) continue;
    const silent = error(
      'A node does not answer, so reads of its objects go to the store, and writes to them wait or fail.',
      'Check that it runs, and that this front end can reach its port.',
    );
    if (node.refusal) add('node-refuses', error(`A node cannot be used. ${node.refusal}.`, SAME_SECRETS), node.address);
    else add('node-silent', silent, node.address);
  }
  for (const { address, at, why, state } of former) {
    if (state !== 'lost') continue;
    const wording = warning(
      `A node was lost at ${at.replace(/T(.{8}).*/, ' $1 UTC')}, because ${why}. What it had cached is fetched again.`,
      "Find the cause in its log or its machine's, and start it or another node. Otherwise this ends after a day.",
    );
    add('node-lost', wording, address);
  }
  return merged(problems);
}

function ofIncidents(processes: readonly Process[]): Problem[] {
  return INCIDENTS.flatMap(([kind, counts, wording]) => {
    const countIn = (recent: Counts): number => counts.reduce((sum, name) => sum + (recent[name] ?? 0), 0);
    const affected = processes.filter(({ recent }) => countIn(recent) > 0);
    if (affected.length === 0) return [];
    const times = `${formatQuantity(countIn(sumRecent(affected)), 'time')} in the last minute`;
    return { kind, ...wording(times), where: [...new Set(affected.map(({ name }) => name))] };
  });
}

function ofBypasses(recent: Counts, hasCause: boolean): Problem[] {
  const counts: Counts = {};
  // Nodes hear from every front end, but a front end's own count also has the reads for which no node was there.
  for (const [name, reads] of Object.entries(recent)) {
    const [, reason] = /^(?:cache\.)?bypass (.+)/.exec(name) ?? [];
    if (reason) counts[reason] = Math.max(counts[reason] ?? 0, reads);
  }
  const reads = (recent['cache.hit'] ?? 0) + (recent['cache.miss'] ?? 0) + countBypasses(counts);
  const rows = explainBypasses(counts).filter(
    ({ reason }) => !HARMLESS_BYPASSES.includes(reason) && !(hasCause && SECONDARY_BYPASSES.includes(reason)),
  );
  const bypassed = rows.reduce((sum, row) => sum + row.reads, 0);
  if (!rows[0] || bypassed < Math.max(BYPASSES.minReads, BYPASSES.minShare * reads)) return [];
  const share = `${formatCount(bypassed)} of the last ${formatCount(reads)} reads`;
  const message = `${share} bypassed the cache, ${rows.length > 1 ? 'most often ' : ''}because ${rows[0].meaning}.`;
  return [{ kind: 'bypasses', ...warning(message, `${rows[0].advice}.`), where: [] }];
}

function ofGuesses(recent: Counts): Problem[] {
  const [used = 0, wasted = 0] = ['used', 'wasted'].map((it) => recent[`cache.prefetch_bytes ${it}`]);
  if (wasted < Math.max(MIN_WASTED_BYTES, used)) return [];
  const wording = warning(
    `${formatBytes(wasted)} were fetched ahead of clients in the last minute and never read, while ${formatBytes(used)} were.`,
    'Set "prefetch": false in CACHE_RULES for the objects that are read this way, or CACHE_PREFETCH=false.',
  );
  return [{ kind: 'guesses-wasted', ...wording, where: [] }];
}

/** Those that differ only in where they are become one. */
function merged(problems: readonly Problem[]): Problem[] {
  const byText = new Map<string, Problem>();
  for (const problem of problems) {
    const text = problem.message + problem.advice;
    byText.set(text, { ...problem, where: [...new Set([...(byText.get(text)?.where ?? []), ...problem.where])] });
  }
  return [...byText.values()];
}
