import type { Clock } from '../clock.ts';
import { type Epoch, FIRST_REJOIN_LEASES, MAX_REJOIN_LEASES } from './roster.ts';

/** By then a live node has noticed its removal and changed the roster, even if one of its reads was lost. */
const SILENCE_LEASES = FIRST_REJOIN_LEASES + 2;
/** By then a live node is back in the roster, so that a second trial does not put two out at once. */
const RETRIAL_LEASES = MAX_REJOIN_LEASES + 8;
/**
 * The first node may have been the only dead one. During its silence, live nodes remove any others that are dead, so
 * the second stands for all that are left.
 */
const SILENT_NODES_OF_A_DEAD_FLEET = 2;

interface Trial {
  node: string;
  /** The roster before the removal. */
  epoch: Epoch;
  at: number;
  /** How many nodes in a row have been removed with no sign of life, this one included. */
  count: number;
}

/**
 * Decides what a front end that reaches no node may remove. Either the fleet is dead or the front end is cut off, and
 * only the roster can tell which: a live node that is removed soon changes it, and a dead one never does.
 *
 * This protects hits alone. Leases keep reads fresh, whoever is removed.
 */
export class SelfDoubt {
  private trial: Trial | undefined;
  private storeFailedAt = -Infinity;
  private readonly clock: Clock;

  constructor(clock: Clock) {
    this.clock = clock;
  }

  /** A node has answered, or none is left. */
  clear(): void {
    this.trial = undefined;
  }

  /** Silence proves nothing while nodes may be unable to write the roster. */
  storeFailed(): void {
    this.storeFailedAt = this.clock.now();
  }

  /** The nodes to remove now, for a write that waits for `wanted`. `roster` must be fresh. */
  nodesToRemove(wanted: string, roster: Epoch): string[] {
    const { trial } = this;
    const { nodes, leaseMs } = roster;
    const now = this.clock.now();
    const tryOut = (node: string, count: number): string[] => {
      this.trial = { node, epoch: roster, at: now, count };
      return [node];
    };
    if (!trial) return tryOut(wanted, 1);
    const isListed = nodes.includes(trial.node);
    if (showsLife(trial.epoch, roster)) {
      // The fleet may have died since, so the doubt cannot last for ever.
      return now - trial.at < RETRIAL_LEASES * leaseMs ? [] : tryOut(isListed ? trial.node : wanted, 1);
    }
    // The store did not take the removal.
    if (isListed) return tryOut(trial.node, trial.count);
    if (now - Math.max(trial.at, this.storeFailedAt) < SILENCE_LEASES * leaseMs) return [];
    return trial.count < SILENT_NODES_OF_A_DEAD_FLEET ? tryOut(wanted, trial.count + 1) : nodes;
  }
}

/** Front ends only remove nodes, one in each epoch. So any other change is the work of a live node. */
function showsLife(before: Epoch, now: Epoch): boolean {
  return now.generation !== before.generation || now.epoch - before.epoch !== before.nodes.length - now.nodes.length;
}
