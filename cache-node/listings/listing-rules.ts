import { type Clock, every } from '../../lib/async/clock.ts';
import type { Peer } from '../../lib/fleet/peer.ts';
import type { Holds } from '../holds.ts';

const PING_DEADLINE_MS = 500;
export const RECHECK_MS = 3000;

export interface ListingRuleParts {
  holds: Pick<Holds, 'hasAnyUnder' | 'lastDeadline'>;
  others(): Peer[];
  hasLease(): boolean;
}

/**
 * The prefixes of the listing rules that this node acts on, while the nodes take up new rules one by one. A node caches
 * a rule's listings only if all nodes offer the rule, and then relies on each of them to report it to its writers. So:
 *
 * A new rule is reported at once, and offered only when the writes that began without it have ended.
 *
 * A dropped rule is no longer offered, but is reported until every other node has said that it does not offer it
 * either. No node can come to rely on it after that, since it would have to ask this one first. The others are known
 * only under a lease: a node that this one has not heard of yet is still settling, and asks nobody.
 */
export class ListingRules {
  private wanted: readonly string[];
  /** When the last of the writes that began without each rule will have ended. */
  private readonly arriving = new Map<string, number>();
  private leaving: readonly string[] = [];
  private stopAsking: (() => void) | undefined;

  constructor(
    prefixes: readonly string[],
    private readonly parts: ListingRuleParts,
    private readonly clock: Clock,
  ) {
    this.wanted = prefixes;
  }

  /** Longest first. */
  offered(): string[] {
    for (const [prefix, readyAt] of this.arriving)
      if (this.clock.now() >= readyAt || !this.parts.holds.hasAnyUnder(prefix)) this.arriving.delete(prefix);
    return this.wanted.filter((prefix) => !this.arriving.has(prefix));
  }

  reported(): readonly string[] {
    return this.leaving.length === 0 ? this.wanted : [...this.wanted, ...this.leaving];
  }

  /** Returns whether they differ from those before. */
  change(prefixes: readonly string[]): boolean {
    const [before, reported] = [this.wanted, this.reported()];
    if (prefixes.length === before.length && prefixes.every((prefix) => before.includes(prefix))) return false;
    for (const prefix of prefixes)
      if (!reported.includes(prefix)) this.arriving.set(prefix, this.parts.holds.lastDeadline);
    this.wanted = prefixes;
    this.leaving = reported.filter((prefix) => !prefixes.includes(prefix));
    if (this.leaving.length > 0) this.stopAsking ??= every(this.clock, RECHECK_MS, () => this.askOthers());
    return true;
  }

  close(): void {
    this.stopAsking?.();
    this.stopAsking = undefined;
  }

  private async askOthers(): Promise<void> {
    if (!this.parts.hasLease()) return;
    const { leaving } = this;
    const offers = await offersOf(this.parts.others(), () => leaving);
    // The rules have changed again meanwhile, so the answers may be too old for them.
    if (leaving !== this.leaving) return;
    this.leaving = leaving.filter((prefix) => offers.some((offered) => offered.includes(prefix)));
    if (this.leaving.length === 0) this.close();
  }
}

/** The prefixes that each node offers. One that does not answer is taken to offer the `assumed` ones. */
export function offersOf(nodes: Peer[], assumed: () => readonly string[]): Promise<(readonly string[])[]> {
  return Promise.all(
    nodes.map((node) => node.ping(PING_DEADLINE_MS).then(({ listPrefixes }) => listPrefixes, assumed)),
  );
}
