import { nameInKey } from '../blocks/layout.ts';
import type { CacheLimits, Quota } from '../cache/index.ts';
import { splitName } from '../s3/target.ts';

/** A cache rule's `maxBytes` and `reservedBytes` as shares of its node's memory. Zero stands for none. */
export interface RuleShare {
  prefix: string;
  maxShare: number;
  reservedShare: number;
}

/**
 * How the cache rules divide a cache. The same shares hold in a node's memory, on its disk and in front ends' copies.
 * In each of them an entry's group is the prefix of its rule, or else its bucket.
 */
export class Shares {
  static readonly NONE = new Shares([]);

  readonly hasQuotas: boolean;

  /** Longest prefix first. */
  constructor(readonly rules: readonly RuleShare[]) {
    this.hasQuotas = rules.some(hasSizes);
  }

  /** Keeps this object if the rules are the same, so that its users can tell a change by identity. */
  with(rules: readonly RuleShare[]): Shares {
    const isSame = (a: RuleShare, b: RuleShare | undefined): boolean =>
      a.prefix === b?.prefix && a.maxShare === b.maxShare && a.reservedShare === b.reservedShare;
    const isUnchanged = rules.length === this.rules.length && rules.every((rule, i) => isSame(rule, this.rules[i]));
    return isUnchanged ? this : new Shares(rules);
  }

  /** The prefix of the rule that applies to an object, if one does. */
  ruleFor(name: string): string | undefined {
    for (const { prefix } of this.rules) if (name.startsWith(prefix)) return prefix;
    return undefined;
  }

  groupOf(cacheKey: string): string {
    const name = nameInKey(cacheKey);
    return this.ruleFor(name) ?? splitName(name).bucket;
  }

  /** The groups' quotas in a cache of this size. A rule with no sizes of its own counts towards the rule above it. */
  quotasIn({ maxWeight, maxEntries }: Required<CacheLimits>): (group: string) => Quota | undefined {
    const quotas = this.rules.filter(hasSizes).map(({ prefix, maxShare, reservedShare }) => ({
      prefix,
      reservedWeight: Math.round(reservedShare * maxWeight),
      ...(maxShare > 0 && {
        maxWeight: Math.round(maxShare * maxWeight),
        maxEntries: Math.ceil(maxShare * maxEntries),
      }),
    }));
    return (group) => quotas.find(({ prefix }) => group.startsWith(prefix));
  }
}

function hasSizes({ maxShare, reservedShare }: RuleShare): boolean {
  return maxShare > 0 || reservedShare > 0;
}
