import type { Clock } from '../../lib/async/clock.ts';
import type { Peer } from '../../lib/fleet/peer.ts';
import { offersOf, RECHECK_MS } from './listing-rules.ts';

/**
 * Checks which listing rules all nodes share. A writer learns of a rule from its object's owner, so an owner without
 * the rule would leave listings stale. Nodes differ while they take up new rules or a new release.
 */
export class RuleAgreement {
  /** Called when cached listings may have missed a write. */
  onDoubt: () => void = () => {};
  private agreed: readonly string[] = [];
  private concludedAt = -Infinity;
  private latest: { done: Promise<void>; began: number } | undefined;

  constructor(
    private readonly offered: () => readonly string[],
    private readonly others: () => Peer[],
    private readonly clock: Clock,
  ) {}

  covers(prefix: string): boolean {
    return this.agreed.includes(prefix);
  }

  /** Asks the other nodes for their rules, if that is due. Waits for them unless the prefix was agreed lately. */
  async check(prefix: string): Promise<void> {
    const now = this.clock.now();
    if (!this.latest || now > this.latest.began + RECHECK_MS) {
      const own = this.offered();
      // A node that does not answer is assumed to still have the agreed rules.
      const done: Promise<void> = offersOf(this.others(), () => this.agreed).then((rules) => {
        if (this.latest?.done === done) this.conclude(own, rules);
      });
      this.latest = { done, began: now };
    }
    if (!this.covers(prefix) || now > this.concludedAt + 2 * RECHECK_MS) await this.latest.done;
  }

  /** Call when the fleet or this node's own rules have changed. */
  reset(): void {
    this.latest = undefined;
    this.agreed = [];
    this.onDoubt();
  }

  private conclude(own: readonly string[], rulesOfOthers: (readonly string[])[]): void {
    const before = this.agreed;
    this.concludedAt = this.clock.now();
    this.agreed = own.filter((prefix) => rulesOfOthers.every((rules) => rules.includes(prefix)));
    if (!before.every((prefix) => this.covers(prefix))) this.onDoubt();
  }
}
