import { Shares } from '../lib/fleet/shares.ts';
import type { CacheRule, Settings } from '../lib/settings/settings.ts';

export type RuleSettings = Pick<
  Settings,
  'CACHE_RULES' | 'CACHE_TTL_SECONDS' | 'CACHE_REVALIDATE' | 'CACHE_PREFETCH' | 'CACHE_MAX_SIZE_BYTES'
>;

export interface Rule {
  prefix: string;
  /** Zero for an object that is never cached. */
  ttlMs: number;
  /** Check the object's metadata with the store on every read. */
  revalidate: boolean;
  warmOnWrite: boolean;
  prefetch: boolean;
  /** Zero where listings are not cached. */
  listMs: number;
}

/** CACHE_RULES: only the rule with the longest matching prefix applies. */
export class Rules {
  /** The prefixes of the rules that cache listings, longest first. */
  listPrefixes: string[] = [];
  shares = Shares.NONE;
  private longestFirst: Rule[] = [];

  constructor(private readonly settings: RuleSettings) {
    this.reload();
  }

  /** Takes up the settings as they are now. */
  reload(): void {
    const { CACHE_RULES = [], CACHE_TTL_SECONDS, CACHE_REVALIDATE, CACHE_PREFETCH } = this.settings;
    const given = CACHE_RULES.toSorted((a, b) => b.prefix.length - a.prefix.length);
    this.shares = this.shares.with(
      given.map(({ prefix, maxBytes = 0, reservedBytes = 0 }) => ({
        prefix,
        maxShare: maxBytes / this.settings.CACHE_MAX_SIZE_BYTES,
        reservedShare: reservedBytes / this.settings.CACHE_MAX_SIZE_BYTES,
      })),
    );
    this.longestFirst = [...given, { prefix: '' }].map(
      ({
        prefix,
        cache = true,
        ttlSeconds = CACHE_TTL_SECONDS,
        revalidate = CACHE_REVALIDATE,
        warmOnWrite = false,
        prefetch = CACHE_PREFETCH,
        listSeconds = 0,
      }: CacheRule) => ({
        prefix,
        ttlMs: cache ? ttlSeconds * 1000 : 0,
        revalidate,
        warmOnWrite,
        prefetch: cache && prefetch,
        listMs: cache ? listSeconds * 1000 : 0,
      }),
    );
    this.listPrefixes = this.longestFirst.filter(({ listMs }) => listMs > 0).map(({ prefix }) => prefix);
  }

  for(name: string): Rule {
    return this.longestFirst.find(({ prefix }) => name.startsWith(prefix)) as Rule;
  }
}
