import { randomUUID } from 'node:crypto';
import * as z from 'zod/mini';

/** One version of the roster: the fleet's nodes at one time. Every change to the roster starts a new epoch. */
export interface Epoch {
  /** Random, and new whenever the roster starts over. Epochs compare only within a generation. */
  generation: string;
  epoch: number;
  leaseMs: number;
  nodes: string[];
}

export type EpochId = Pick<Epoch, 'generation' | 'epoch'>;

export interface Roster extends Epoch {
  /** The nodes of the epochs before this one, newest first. */
  history: string[][];
  /** Newest first, and only for people to read. Releases up to 0.2.0 drop it when they change the roster. */
  departures?: Departure[] | undefined;
}

/** A node has either left by itself, or been removed by another process for one of these reasons. */
export type DepartureReason = 'stopped' | 'unreachable' | 'no-lease';

export interface Departure {
  node: string;
  /** Unix time in milliseconds, by the clock of whoever changed the roster. */
  at: number;
  /** A DepartureReason, or one of a later release. */
  reason: string;
  /** How many nodes there were with it. Absent for a planned stop, and once there have been as many again. */
  fleetSize?: number | undefined;
}

/** A release reads every format up to its own, and never overwrites a later one. */
const ROSTER_FORMAT = 1;

/** A node that has missed more epochs than this forgets all its cached metadata. */
const HISTORY_LENGTH = 16;
const MAX_DEPARTURES = 32;
const LAST_DATE = 8.64e15;

/** A removed node stays out this long, so that the writer that removed it can finish with the new owner. */
export const FIRST_REJOIN_LEASES = 3;
/** The wait doubles up to this, for a node that is removed again and again. */
export const MAX_REJOIN_LEASES = 24;

const nodeList = z.array(z.string());
const departure = z.object({
  node: z.string(),
  at: z.number().check(z.gte(0), z.lte(LAST_DATE)),
  reason: z.string(),
  fleetSize: z.optional(z.int()),
});
const stored = z.object({
  format: z.literal(ROSTER_FORMAT),
  generation: z.string().check(z.minLength(1)),
  leaseMs: z.int().check(z.gte(1), z.lte(3_600_000)),
  epoch: z.int().check(z.gte(0)),
  nodes: nodeList,
  history: z.array(nodeList),
  departures: z.catch(z.optional(z.array(departure)), undefined),
});

export function newRoster(leaseMs: number): Roster {
  return { generation: randomUUID(), leaseMs, epoch: 0, nodes: [], history: [] };
}

/** A fixed list of nodes, as a roster that never changes. `leaseMs` only sets how long a writer waits for a node. */
export function fixedRoster(nodes: string[], leaseMs: number): Roster {
  return { generation: 'fixed', leaseMs, epoch: 0, nodes, history: [] };
}

export function nextEpoch(roster: Roster, nodes: string[], departure?: Omit<Departure, 'fleetSize'>): Roster {
  const history = [roster.nodes, ...roster.history].slice(0, HISTORY_LENGTH);
  const fleetSize = departure?.reason === 'stopped' ? undefined : roster.nodes.length;
  const departures = [...(departure ? [{ ...departure, fleetSize }] : []), ...(roster.departures ?? [])]
    .filter(({ node }) => !nodes.includes(node))
    .map((it) => (nodes.length < (it.fleetSize ?? 0) ? it : { ...it, fleetSize: undefined }))
    .slice(0, MAX_DEPARTURES);
  const next = { ...roster, epoch: roster.epoch + 1, nodes: nodes.toSorted(), history };
  return { ...next, departures: departures.length > 0 ? departures : undefined };
}

export function sameEpoch(a: EpochId, b: EpochId | undefined): boolean {
  return a.generation === b?.generation && a.epoch === b.epoch;
}

export function formatRoster({ generation, leaseMs, epoch, nodes, history, departures }: Roster): string {
  return `${JSON.stringify({ format: ROSTER_FORMAT, generation, leaseMs, epoch, nodes, history, departures })}\n`;
}

export function parseRoster(text: string): Roster | 'damaged' | 'later-format' {
  let value: { format?: unknown } | null;
  try {
    value = JSON.parse(text);
  } catch {
    return 'damaged';
  }
  if (typeof value?.format === 'number' && value.format > ROSTER_FORMAT) return 'later-format';
  return stored.safeParse(value).data ?? 'damaged';
}

/** Whether damaged text began as a roster, rather than being somebody's object under a mistyped FLEET_ROSTER. */
export function wasRoster(text: string): boolean {
  const opening = `{"format":${ROSTER_FORMAT},"generation"`;
  return text.startsWith(opening) || opening.startsWith(text.trim());
}
