// The nodes that have left the fleet, and which of them are missed.
import type { Departure, DepartureReason } from '../../lib/fleet/roster.ts';

/** Nobody can say that a lost node is not wanted back, so it is missed for this long. */
const MISSED_MS = 24 * 3_600_000;
/** How long a planned stop, or a node that has been replaced, stays in view. */
const SHOWN_MS = 15 * 60_000;

const WHY: Record<DepartureReason, string> = {
  stopped: 'it was stopped',
  unreachable: 'it did not answer',
  'no-lease': 'it could not read the roster',
};

export interface FormerNode {
  address: string;
  at: string;
  why: string;
  /** `replaced` was lost too, but the fleet has its former size again. */
  state: 'stopped' | 'lost' | 'replaced';
}

export function formerNodes(departures: readonly Departure[], now: number): FormerNode[] {
  return departures
    .filter(({ at, fleetSize }) => now - at < (fleetSize ? MISSED_MS : SHOWN_MS))
    .map(({ node, at, reason, fleetSize }) => ({
      address: node,
      at: new Date(at).toISOString(),
      why: Object.hasOwn(WHY, reason) ? WHY[reason as DepartureReason] : reason,
      state: reason === 'stopped' ? 'stopped' : fleetSize ? 'lost' : 'replaced',
    }));
}
