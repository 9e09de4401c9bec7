import type { CacheLimits, CacheOptions, LoadOptions } from './options.ts';

/** Each option, and the words that suggest it: its own stem, and what other cache libraries call it. */
type Hints<Options> = Record<keyof Options, RegExp>;

export const LIMIT_NAMES: Hints<CacheLimits> = {
  maxEntries: /^max$|entr|items|keys|capacity|maxcount|limit/,
  maxWeight: /^max.*(size|w|bytes|mem)/,
};

export const OPTION_NAMES: Hints<CacheOptions<never, never>> = {
  ...LIMIT_NAMES,
  ttiMs: /tti|idle|afteraccess/,
  ttlMs: /ttl|maxage|live|life|afterwrite/,
  weigh: /^we|size|length/,
  counts: /count/,
  pathOf: /path|prefix/,
  groupOf: /group|tenant|partition/,
  quotaOf: /quota|reserv/,
  shards: /shard/,
  admit: /^adm/,
  expiry: /^exp/,
  onRemove: /remov|dispose|evict|delete/,
  clock: /clock|now/,
};

export const REVIEW_NAMES = { ttiMs: OPTION_NAMES.ttiMs };

export const LOAD_NAMES: Hints<LoadOptions<never>> = { reloadIf: /^re/, keepWhileLoading: /keep|stale/ };

/** JavaScript has no type check to catch a wrong name, and an ignored `ttl` would keep entries for ever. */
export function checkNames(options: object, known: Record<string, RegExp>): void {
  for (const name of Object.keys(options)) {
    if (Object.hasOwn(known, name)) continue;
    const plain = name.toLowerCase().replace(/[^a-z]/g, '');
    const likely = Object.keys(known).find((option) => known[option]?.test(plain));
    const advice = likely ? `Did you mean "${likely}"?` : `The options are ${Object.keys(known).join(', ')}.`;
    throw new TypeError(`Unknown cache option "${name}". ${advice}`);
  }
}
