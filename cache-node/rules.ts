import type { CacheRule, Settings } from '../lib/settings/settings.ts';

/** CACHE_RULES: the longest prefix that matches decides alone. */
export class Rules {
  private readonly longestFirst: CacheRule[];
  private readonly defaultTtlSeconds: number;

  constructor(settings: Pick<Settings, 'CACHE_RULES' | 'CACHE_TTL_SECONDS'>) {
    this.longestFirst = (settings.CACHE_RULES ?? []).toSorted((a, b) => b.prefix.length - a.prefix.length);
    this.defaultTtlSeconds = settings.CACHE_TTL_SECONDS;
  }

  /** Zero for an object that is never cached. */
  ttlMs(name: string): number {
    const rule = this.longestFirst.find(({ prefix }) => name.startsWith(prefix));
    return rule?.cache === false ? 0 : (rule?.ttlSeconds ?? this.defaultTtlSeconds) * 1000;
  }
}
