import { backoffMs } from '../../lib/async/backoff.ts';
import { sleep } from '../../lib/async/clock.ts';
import { PeerError, type Peers } from '../../lib/fleet/peer.ts';
import {
  type DepartureReason,
  type EpochId,
  FIRST_REJOIN_LEASES,
  MAX_REJOIN_LEASES,
  type Roster,
} from '../../lib/fleet/roster.ts';
import { type RosterKeeper, RosterUnavailable } from '../../lib/fleet/roster-keeper.ts';
import { refusalIn } from '../../lib/fleet/survey.ts';
import { type Condition, type ConditionKind, codeOf } from '../../lib/telemetry/vitals.ts';
import type { Context } from '../../lib/wiring/context.ts';
import type { LeasedOwnership } from './ownership.ts';

const RENEWALS_PER_LEASE = 3;
/** Each node watches the next two in the roster, so the cost of probing does not grow with the fleet. */
const WATCHED_NODES = 2;
/** A probe can be patient with a busy node: readers go around a dead one, and a writer removes it by itself. */
const MIN_PROBE_DEADLINE_MS = 1000;
/**
 * A node is removed once it has had no lease for this many probes: two leases, during which we could read the roster.
 */
const MAX_LEASELESS_PROBES = 2 * RENEWALS_PER_LEASE;

/**
 * Keeps this node in the roster (the list of nodes), and removes dead nodes. It rereads the roster to renew the node's
 * lease, the time for which the node may answer for its objects.
 */
export class Membership {
  private renewal: Promise<void> | undefined;
  private failures = 0;
  /** Until this time, hearing of a later epoch from a writer does not trigger an early renewal. */
  private backOffUntil = -Infinity;
  private probing = false;
  private readonly leaselessProbes = new Map<string, number>();
  private cancelTimer: (() => void) | undefined;
  private leaving = false;
  private hasLeft = false;
  /** The last epoch that somebody else has named. */
  private rumoured: EpochId | undefined;
  private joined: { generation: string; at: number } | undefined;
  private rejoinAt: number | undefined;
  private owesSignOfLife = false;
  private backoffLeases = FIRST_REJOIN_LEASES;
  /** Why the last read of the roster failed, and why the last probes were refused. */
  private faults: { roster?: string | undefined; probes?: string | undefined } = {};

  constructor(
    private readonly self: string,
    private readonly ownership: LeasedOwnership,
    private readonly keeper: RosterKeeper,
    private readonly peers: Peers,
    private readonly context: Pick<Context, 'clock' | 'log' | 'metrics'>,
  ) {
    context.metrics.gauge('cache.fleet_size', () => ownership.roster?.nodes.length ?? 0);
    context.metrics.vitals.watch(() => this.condition());
  }

  /**
   * Keeps trying while the store is unavailable. Rejects if the roster cannot be used, or the node is stopped first.
   * Once this has resolved, the node rides out every later failure.
   */
  async join(): Promise<void> {
    const { clock, log } = this.context;
    for (let failures = 1; !this.leaving; failures++) {
      const attempt = this.keeper.checkConditionalPut().then(() => this.renew());
      this.renewal = attempt.catch(() => {});
      try {
        await attempt;
        break;
      } catch (error) {
        if (!(error instanceof RosterUnavailable)) throw error;
        this.faults.roster = codeOf(error);
        const retryInMs = backoffMs(failures);
        log.warn({ error, retryInMs }, 'Cannot join the fleet yet');
        await sleep(clock, retryInMs);
      }
    }
    if (this.leaving) throw new Error('The node was stopped before it had joined the fleet.');
    this.renewal = undefined;
    this.ownership.onLaterEpoch = (epoch): void => {
      this.rumoured = epoch;
      if (clock.now() >= this.backOffUntil) this.tick();
    };
    this.schedule(clock.now());
  }

  /** Afterwards the node reads the roster only when it hears of a change, to know where its cache has to go. */
  async leave(): Promise<void> {
    this.stop();
    await this.renewal;
    // A node that has never read the roster has not added itself.
    if (!this.ownership.roster) return;
    // Take the new roster with no lease, only so that our refusals point front ends to the new owners.
    const departure = { node: this.self, reason: 'stopped', at: this.context.clock.date() };
    this.ownership.observe(await this.keeper.remove(departure), -Infinity);
    this.hasLeft = true;
  }

  stop(): void {
    [this.leaving, this.hasLeft] = [true, false];
    this.cancelTimer?.();
  }

  /** A node that stops is well, and so is one that has only just started. */
  private condition(): Condition | undefined {
    const { roster, probes } = this.faults;
    const of = (kind: ConditionKind, cause = ''): Condition => ({ kind, cause, advice: '', times: 1 });
    if (this.leaving) return undefined;
    if (this.rejoinAt !== undefined && !roster) return of('removed');
    if (!this.ownership.hasLease() && (roster || this.joined)) return of('no-roster', roster ?? 'no answer');
    return probes ? of('refused-by-nodes', probes) : undefined;
  }

  /** Schedules the next renewal from when the last read was sent, as the lease is counted, so one read may be lost. */
  private schedule(lastSentAt: number): void {
    const { clock } = this.context;
    const due = lastSentAt + (this.ownership.roster?.leaseMs ?? 0) / RENEWALS_PER_LEASE;
    if (!this.leaving) this.cancelTimer = clock.after(Math.max(0, due - clock.now()), () => this.tick());
  }

  private tick(): void {
    if (this.renewal || (this.leaving && !this.hasLeft)) return;
    this.cancelTimer?.();
    this.rumoured = undefined;
    const sentAt = this.context.clock.now();
    this.renewal = this.renew()
      .then(() => {
        this.failures = 0;
        void this.removeTheDead();
      })
      .catch((error: unknown) => {
        this.backOffUntil = this.context.clock.now() + backoffMs(++this.failures);
        this.leaselessProbes.clear();
        this.faults.roster = codeOf(error);
        this.context.log.warn({ error }, 'Cannot read FLEET_ROSTER. If this lasts, reads bypass this node');
      })
      .finally(() => {
        this.renewal = undefined;
        this.schedule(sentAt);
        // A rumour that came during the read may be of a change that it was too early for.
        if (this.rumoured?.generation === this.ownership.roster?.generation && this.rumoured)
          this.ownership.hearOf(this.rumoured);
      });
  }

  private async renew(): Promise<void> {
    const { clock } = this.context;
    const sentAt = clock.now();
    const roster = await this.keeper.load();
    this.ownership.observe(roster, this.hasLeft ? -Infinity : sentAt);
    this.peers.keepOnly(roster.nodes);
    this.faults.roster = undefined;
    if (roster.nodes.includes(this.self)) {
      this.joined ??= { generation: roster.generation, at: sentAt };
      this.rejoinAt = undefined;
    } else if (!this.leaving && this.mayJoin(roster)) {
      const askedAt = clock.now();
      const joined = await this.keeper.add(this.self);
      this.ownership.observe(joined, askedAt);
      this.joined = { generation: joined.generation, at: askedAt };
      this.rejoinAt = undefined;
      this.context.log.info({ node: this.self, epoch: joined.epoch, nodes: joined.nodes.length }, 'Joined the fleet');
    } else if (!this.leaving && this.owesSignOfLife) {
      await this.keeper.showLife();
      this.owesSignOfLife = false;
    }
  }

  /** A node joins a roster that it was never in at once. After a removal it waits, longer each time. */
  private mayJoin(roster: Roster): boolean {
    if (this.joined?.generation !== roster.generation) return true;
    const now = this.context.clock.now();
    if (this.rejoinAt === undefined) {
      if (now - this.joined.at > MAX_REJOIN_LEASES * roster.leaseMs) this.backoffLeases = FIRST_REJOIN_LEASES;
      this.rejoinAt = now + this.backoffLeases * roster.leaseMs;
      this.context.log.warn(
        { rejoinInMs: this.rejoinAt - now },
        'Another process could not reach this node and removed it from the fleet. It will rejoin',
      );
      // A cut-off front end would take a longer wait to mean that the fleet is dead, so show it that we are alive.
      this.owesSignOfLife = this.backoffLeases > FIRST_REJOIN_LEASES;
      this.backoffLeases = Math.min(this.backoffLeases * 2, MAX_REJOIN_LEASES);
    }
    return now >= this.rejoinAt;
  }

  private async removeTheDead(): Promise<void> {
    const { nodes = [], leaseMs = 0 } = this.ownership.roster ?? {};
    const place = nodes.indexOf(this.self);
    if (this.probing || place < 0) return;
    const probe = async (node: string): Promise<void> => {
      const reason = await this.reasonToRemove(node, leaseMs);
      // If we have no lease ourselves, it may be this node that is cut off.
      if (!reason || !this.ownership.hasLease() || this.leaving) return;
      this.context.log.warn({ node }, 'Removing a node that does not answer, or cannot read the roster');
      await this.keeper.remove({ node, reason, at: this.context.clock.date() }, this.self);
      this.tick();
    };
    this.probing = true;
    const watched = [...nodes.slice(place + 1), ...nodes.slice(0, place)].slice(0, WATCHED_NODES);
    const outcomes = await Promise.allSettled(watched.map(probe));
    const errors = outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? [outcome.reason as unknown] : []));
    for (const error of errors) this.context.log.warn({ error }, 'A probe failed');
    // If another accepts us, the fault lies with the one that does not.
    this.faults.probes = errors.length === watched.length ? refusalIn(errors[0]) : undefined;
    this.probing = false;
  }

  private async reasonToRemove(node: string, leaseMs: number): Promise<DepartureReason | undefined> {
    try {
      const { leaseless } = await this.peers.get(node).ping(Math.max(leaseMs / 2, MIN_PROBE_DEADLINE_MS));
      const inARow = leaseless ? (this.leaselessProbes.get(node) ?? 0) + 1 : 0;
      if (inARow > 0 && inARow <= MAX_LEASELESS_PROBES) this.leaselessProbes.set(node, inARow);
      else this.leaselessProbes.delete(node);
      return inARow > MAX_LEASELESS_PROBES ? 'no-lease' : undefined;
    } catch (error) {
      if (error instanceof PeerError && error.unreachable) return 'unreachable';
      throw error;
    }
  }
}
