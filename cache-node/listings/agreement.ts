import type { Clock } from '../../lib/async/clock.ts';
import type { Peer } from '../../lib/fleet/peer.ts';

const PING_DEADLINE_MS = 500;
const RECHECK_MS = 3000;

/**
 * Checks which listing rules all nodes share. A writer learns of a rule from its object's owner, so an owner without
 * the rule would leave listings stale. Nodes differ while they are being replaced with new rules or a new release.
 */
export class RuleAgreement {
  /** Called when cached listings may have missed a write. */
  onDoubt: () => void = () => {};
  private agreed: readonly string[] = [];
  private concludedAt = -Infinity;
  private latest: { done: Promise<void>; began: number } | undefined;

  constructor(
    private readonly prefixes: readonly string[],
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
      const done: Promise<void> = this.ask().then((rules) => {
        if (this.latest?.done === done) this.conclude(rules);
      });
      this.latest = { done, began: now };
    }
    if (!this.covers(prefix) || now > this.concludedAt + 2 * RECHECK_MS) await this.latest.done;
  }

  /** Call when the fleet has changed. */
  reset(): void {
    this.latest = undefined;
    this.agreed = [];
    this.onDoubt();
  }

  /** A node that does not answer is assumed to still have the agreed rules. */
  private ask(): Promise<(readonly string[])[]> {
    const rulesOf = (node: Peer): Promise<readonly string[]> =>
      node.ping(PING_DEADLINE_MS).then(
        ({ listPrefixes }) => listPrefixes,
        () => this.agreed,
      );
    return Promise.all(this.others().map(rulesOf));
  }

  private conclude(rulesOfOthers: (readonly string[])[]): void {
    const before = this.agreed;
    this.concludedAt = this.clock.now();
    this.agreed = this.prefixes.filter((prefix) => rulesOfOthers.every((rules) => rules.includes(prefix)));
    if (!before.every((prefix) => this.covers(prefix))) this.onDoubt();
  }
}
