import type { Contents } from '../../lib/blocks/contents.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import { inFlightBytes } from '../../lib/memory/plan.ts';
import { CacheableNames } from '../../lib/s3/spellings.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Store } from '../../lib/settings/store.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { RelayBudget } from '../relay-budget.ts';
import { Slots } from '../slots.ts';
import { Guesser } from './guess/guesser.ts';
import { Heads } from './heads.ts';
import { LocalCopies } from './local-copies.ts';
import type { ReadParts } from './read.ts';
import { remoteContents } from './remote-contents.ts';
import { StaleIfError } from './stale-if-error.ts';

/** What the reads of all stores have in common. */
export type CommonParts = Omit<ReadParts, 'cacheableNames' | 'staleIfError'> & {
  /** Takes up the settings as they are now. */
  reload(): void;
};

/** The rest of MAX_REQUESTS is for hits, however slow the stores are. */
const SHARE_FOR_STORES = 3 / 4;

/** `local` are the contents of a lone server's own node, which need no copies. */
export function commonParts(view: FleetView, settings: Settings, context: Context, local?: Contents): CommonParts {
  const { clock } = context;
  const copyBytes = (): number => (local ? 0 : settings.CACHE_LOCAL_SIZE_BYTES);
  const copies = new LocalCopies(
    copyBytes(),
    inFlightBytes(settings.CACHE_MAX_SIZE_BYTES),
    () => view.peers.shares?.(),
    clock,
  );
  const guesser = new Guesser(view);
  const guesserIfOn = (): Guesser | undefined =>
    settings.CACHE_PREFETCH || settings.CACHE_RULES?.some(({ prefetch }) => prefetch) ? guesser : undefined;
  return {
    view,
    heads: new Heads(view, copies, settings.FLEET_GRANTS && !settings.CACHE_DRYRUN),
    contents: local ?? remoteContents(view, copies.blocks, clock),
    guesser: guesserIfOn(),
    slots: new Slots(settings.MAX_REQUESTS * SHARE_FOR_STORES),
    relayBudget: RelayBudget.of(settings, clock),
    settings,
    context,
    reload(): void {
      copies.resize(copyBytes());
      this.guesser = guesserIfOn();
    },
  };
}

/** One store gets its share of each budget. */
export function partsFor(common: CommonParts, { share, isAws }: Pick<Store, 'share' | 'isAws'>): ReadParts {
  const { settings, context } = common;
  const servesStale = settings.CACHE_STALE_IF_ERROR_SECONDS > 0 && !settings.CACHE_DRYRUN;
  return {
    ...common,
    slots: common.slots.part(share),
    relayBudget: common.relayBudget.part(share),
    cacheableNames: new CacheableNames(isAws),
    staleIfError: servesStale ? new StaleIfError(context.clock) : undefined,
  };
}
