import type { CacheRule, Settings } from '../lib/settings/settings.ts';

export type RuleSettings = Pick<Settings, 'CACHE_RULES' | 'CACHE_TTL_SECONDS' | 'CACHE_REVALIDATE'>;

export interface Rule {
  /** Zero for an object that is never cached. */
  ttlMs: number;
  /** Ask the store for the head on every read. */
  revalidate: boolean;
}

/** CACHE_RULES: the longest prefix that matches decides alone. */
export class Rules {
  private readonly longestFirst: (Rule & { prefix: string })[];

  constructor({ CACHE_RULES = [], CACHE_TTL_SECONDS, CACHE_REVALIDATE }: RuleSettings) {
    this.longestFirst = [...CACHE_RULES.toSorted((a, b) => b.prefix.length - a.prefix.length), { prefix: '' }].map(
      ({ prefix, cache = true, ttlSeconds = CACHE_TTL_SECONDS, revalidate = CACHE_REVALIDATE }: CacheRule) => ({
        prefix,
        ttlMs: cache ? ttlSeconds * 1000 : 0,
        revalidate,
      }),
    );
  }

  for(name: string): Rule {
    return this.longestFirst.find(({ prefix }) => name.startsWith(prefix)) as Rule;
  }
}
