import type { Clock } from '../async/clock.ts';
import { type Epoch, FIRST_REJOIN_LEASES, MAX_REJOIN_LEASES } from './roster.ts';

/** After this many leases, a live node has noticed its removal and changed the roster, even if one read was lost. */
const SILENCE_LEASES = FIRST_REJOIN_LEASES + 2;
/** After this many leases a live node has rejoined, so a second trial cannot leave two live nodes out at once. */
const RETRIAL_LEASES = MAX_REJOIN_LEASES + 8;
/**
 * How many removed nodes must stay silent before the whole fleet counts as dead. One is not enough, since it may be the
 * only dead node. While we wait for it, live nodes remove any other dead ones, so a second silent node means that none
 * is alive.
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
 * Decides which nodes a front end may remove when it reaches none. Either the fleet is dead or the front end is cut
 * off. To find out, it removes one node as a trial: a live node soon changes the roster again, and a dead one never
 * does.
 *
 * This only protects the hit ratio. Reads stay fresh whichever node is removed.
 */
export class SelfDoubt {
  private trial: Trial | undefined;
  private storeFailedAt = -Infinity;

  constructor(private readonly clock: Clock) {}

  /** Ends the trial, because a node has answered or the roster is empty. */
  clear(): void {
    this.trial = undefined;
  }

  /** Restarts the wait: an unchanged roster proves nothing while nodes may be unable to write it. */
  storeFailed(): void {
    this.storeFailedAt = this.clock.now();
  }

  /** The nodes to remove now, for a write that is blocked by the node `wanted`. `roster` must be freshly read. */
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
      // The fleet was alive, so we were cut off. But it may have died since, so start a new trial after a while.
      return now - trial.at < RETRIAL_LEASES * leaseMs ? [] : tryOut(isListed ? trial.node : wanted, 1);
    }
    // The removal did not reach the store, so try it again.
    if (isListed) return tryOut(trial.node, trial.count);
    if (now - Math.max(trial.at, this.storeFailedAt) < SILENCE_LEASES * leaseMs) return [];
    return trial.count < SILENT_NODES_OF_A_DEAD_FLEET ? tryOut(wanted, trial.count + 1) : nodes;
  }
}

/** Front ends only remove nodes, one in each epoch. So any other change is the work of a live node. */
function showsLife(before: Epoch, now: Epoch): boolean {
  return now.generation !== before.generation || now.epoch - before.epoch !== before.nodes.length - now.nodes.length;
}
