// Why reads go past the cache, in words, and what to do about it.
import type { BypassCause, BypassReason } from '../../front-end/outcome.ts';

const PASSES = 'Nothing: it ends within seconds';

const EXPLANATIONS: Record<BypassReason | BypassCause, [meaning: string, advice: string]> = {
  'not-owner': ['the fleet is changing', PASSES],
  'no-lease': ['its node cannot read the roster', 'Check that the node reaches the store of FLEET_ROSTER'],
  settling: ['its node has just taken it over', PASSES],
  held: ['it is being written', 'Nothing: it is cached again after the write'],
  rule: ['CACHE_RULES excludes it', 'Change the rule, if it should be cached'],
  uncacheable: [
    'it has no ETag, or is being restored or replicated',
    'Look at the headers that the store sends for it',
  ],
  'fetch-failed': ['its node could not fetch it from the store', "Check the nodes' way to the store, and their rights"],
  unreachable: ['no node answers for it', 'Check that the nodes run, and that front ends reach their port'],
  changed: ['it changed in the store meanwhile', "Write through the cache, or set up the store's events"],
  'too-large': ['it is larger than CACHE_MAX_OBJECT_SIZE_BYTES', 'Raise that limit, if it should be cached'],
  busy: ['the cache has no memory to spare for it now', 'Add nodes, or read fewer new objects at once'],
  request: [
    'the request has a header or parameter that only the store understands',
    'If it is a parameter such as ?v=3, add it to CACHE_IGNORED_PARAMS',
  ],
  'object-key': [
    'its object key has //, a backslash or a segment of dots, so the store may know it by another name too',
    'Store it under a key without those',
  ],
  'access-point': ['its bucket is the alias of an access point', "Read it by the bucket's own name"],
  'no-store': ['the request says Cache-Control: no-store', 'Have the client leave that header out'],
  'object-no-store': ['the object was stored with Cache-Control: no-store', 'Store it again without that header'],
  disabled: ['CACHE_ENABLED is false', 'Set it to true on the front ends'],
  'dry-run': ['CACHE_DRYRUN is true', 'Switch it off once cache.mismatch has stayed at 0'],
};

/** The reason that a response's header and the metric give for each cause. */
const REASONS: Record<BypassCause, BypassReason> = {
  'object-key': 'request',
  'access-point': 'request',
  'object-no-store': 'no-store',
};

export interface ExplainedBypass {
  reason: string;
  reads: number;
  meaning: string;
  advice: string;
}

/** For a single response, which tells only its reason. */
export function explainBypass(reason: string): string {
  const causes = Object.entries(REASONS).flatMap(([cause, of]) => (of === reason ? cause : []));
  return [reason, ...causes].map((it) => explanationOf(it)[0]).join(', or ');
}

/** One row for each cause, with the most frequent first. The count of a reason includes those of its causes. */
export function explainBypasses(counts: Record<string, number>): ExplainedBypass[] {
  const own = new Map(Object.entries(counts));
  const reasons = new Map(Object.entries(REASONS));
  for (const [cause, reason] of reasons) own.set(reason, (own.get(reason) ?? 0) - (own.get(cause) ?? 0));
  return [...own]
    .filter(([, reads]) => reads > 0)
    .map(([name, reads]) => {
      const [meaning, advice] = explanationOf(name);
      return { reason: reasons.get(name) ?? name, reads, meaning, advice };
    })
    .sort((a, b) => b.reads - a.reads);
}

/** A dry run counts each read as what it would have been, and once more as a bypass. That one is left out here. */
export function countBypasses(counts: Record<string, number>): number {
  return explainBypasses(counts).reduce((sum, { reason, reads }) => sum + (reason === 'dry-run' ? 0 : reads), 0);
}

function explanationOf(name: string): [meaning: string, advice: string] {
  return Object.hasOwn(EXPLANATIONS, name) ? EXPLANATIONS[name as BypassReason] : [name, 'See the manual'];
}
