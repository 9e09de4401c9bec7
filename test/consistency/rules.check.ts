// Takes one rule out of the product at a time. The simulation has to find the fault that the rule prevents.
import { afterEach, expect, test, vi } from 'vitest';
import { BlockService } from '../../cache-node/block-service.ts';
import { Changes } from '../../cache-node/changes.ts';
import { Grants } from '../../cache-node/grants.ts';
import { Belongings } from '../../cache-node/handover/belongings.ts';
import { SeenChanges } from '../../cache-node/handover/seen-changes.ts';
import { Holds } from '../../cache-node/holds.ts';
import { RuleAgreement } from '../../cache-node/listings/agreement.ts';
import { ListingRules } from '../../cache-node/listings/listing-rules.ts';
import { Listings } from '../../cache-node/listings/listings.ts';
import { Membership } from '../../cache-node/membership/membership.ts';
import { LeasedOwnership } from '../../cache-node/membership/ownership.ts';
import { Disk } from '../../cache-node/storage/disk/disk.ts';
import { DiskHeads } from '../../cache-node/storage/disk/heads.ts';
import { Memory } from '../../cache-node/storage/memory.ts';
import { Pin } from '../../lib/blocks/pin.ts';
import { Loads } from '../../lib/cache/loads.ts';
import { HeldGrants } from '../../lib/fleet/grpc/held-grants.ts';
import foundBy from './found-by.json' with { type: 'json' };
import { simulate } from './scenario.ts';

/** Any change to the product may change what a seed does. The search begins at the seed that last found the fault. */
const MAX_SEEDS = 400;
const FOUND_BY: Record<string, number> = foundBy;

afterEach(() => vi.restoreAllMocks());

const returning = (prototype: object, method: string, value?: unknown) => () =>
  vi.spyOn(prototype as never, method).mockReturnValue(value as never);

/** Calls the real method, with the first argument changed. */
const given = (prototype: object, method: string, change: (first: never) => unknown) => () => {
  const real = prototype[method];
  vi.spyOn(prototype as never, method).mockImplementation(function (this: unknown, first: never, ...rest: unknown[]) {
    return real.call(this, change(first), ...rest);
  } as never);
};

function neverRejoin() {
  vi.spyOn(Membership.prototype as never, 'mayJoin').mockImplementation(function (this: object) {
    return Reflect.get(this, 'joined') === undefined;
  } as never);
}

const actingOnItsOwnRules = (method: 'offered' | 'reported') => () =>
  vi.spyOn(ListingRules.prototype, method).mockImplementation(function (this: ListingRules) {
    return Reflect.get(this, 'wanted');
  });

function allClearWhileSettling() {
  vi.spyOn(LeasedOwnership.prototype, 'givesAllClear').mockImplementation(function (this: LeasedOwnership, asked) {
    return asked.generation === this.roster?.generation && asked.epoch < this.roster.epoch;
  });
}

/** Only an all-clear asks with no serial. */
function allClearUnderGrants() {
  const { areBack } = Grants.prototype;
  vi.spyOn(Grants.prototype, 'areBack').mockImplementation(function (this: Grants, serial) {
    return serial === undefined || areBack.call(this, serial);
  });
}

function termsBeyondTheLease() {
  const { renew } = Grants.prototype;
  vi.spyOn(Grants.prototype, 'renew').mockImplementation(function (this: Grants, holder) {
    return renew.call(Object.assign(this, { ownership: { leaseEndsAt: Infinity } }), holder);
  });
}

test.each([
  ['the lease', 'stale', returning(LeasedOwnership.prototype, 'hasLease', true)],
  ['settling', 'stale', returning(LeasedOwnership.prototype, 'isSettling', false)],
  ['the voiding of fetches', 'stale', returning(Loads.prototype, 'void')],
  ['holds', 'unheld', returning(Holds.prototype, 'has', false)],
  ['distrust of heads on disk that changed owner', 'stale', returning(DiskHeads.prototype, 'distrust')],
  ['the dropping of heads on disk', 'stale', returning(Disk.prototype, 'erase')],
  ['the hold of listings', 'unheld listing', returning(Holds.prototype, 'hasAnyUnder', false)],
  ['the further names of a write', 'stale listing', returning(Listings.prototype, 'namesFor', [])],
  ['the reset of listings when the fleet changes', 'stale listing', returning(RuleAgreement.prototype, 'reset')],
  ['the reporting of a rule that was dropped', 'stale listing', actingOnItsOwnRules('reported')],
  ['the wait before a new rule is offered', 'unheld listing', actingOnItsOwnRules('offered')],
  ['pins on the nodes', 'cut hit', given(BlockService.prototype, 'pin', (pin: object) => ({ ...pin, pinId: '' }))],
  ['the release of pins', 'leak', returning(Pin.prototype, 'release')],
  ['rejoining', 'unhealed', neverRejoin],
  [
    'the wait for a later epoch before an all-clear',
    'stale',
    returning(LeasedOwnership.prototype, 'givesAllClear', true),
  ],
  ['the wait for earlier epochs before an all-clear', 'stale', allClearWhileSettling],
  ['holds that go with an all-clear', 'unheld', returning(Changes.prototype, 'takeHolds')],
  ['the memory of changes during a handover', 'stale', returning(SeenChanges.prototype, 'add')],
  ['distrust of heads that had a third owner', 'stale', returning(SeenChanges.prototype, 'hasWatchedSince', true)],
  ['the dropping of heads that come back', 'stale', returning(Memory.prototype, 'dropWhere')],
  ['the handover', 'lost cache', returning(Belongings.prototype, 'head', Promise.resolve(undefined))],
  ['recalls', 'stale', returning(HeldGrants.prototype, 'recall')],
  ['the wait for a recall', 'stale', returning(Grants.prototype, 'comeBack', Promise.resolve(true))],
  ['the wait for recalls before an all-clear', 'stale', allClearUnderGrants],
  ['the recall of everything when the fleet changes', 'stale', returning(Grants.prototype, 'recallAll', 0)],
  ['the wait for the grants of a former process', 'unheld', returning(Grants.prototype, 'outwaitPredecessor')],
  [
    'the recall of what an idle front end has missed',
    'stale',
    given(Grants.prototype, 'renew', (holder) => Object.assign(holder, { hasMissed: false })),
  ],
  ['the bound of a term by the lease', 'stale', termsBeyondTheLease],
  ['all-clears', 'slow change', returning(LeasedOwnership.prototype, 'takeAllClears')],
])(
  'without %s, the simulation finds a fault of the kind "%s"',
  { timeout: 300_000 },
  async (rule, kind, removeRule) => {
    removeRule();
    const kinds = new Set<string>();
    const first = FOUND_BY[rule] ?? 1;
    let seed = first;
    for (; seed < first + MAX_SEEDS && !kinds.has(kind); seed++) {
      for (const fault of (await simulate(seed)).faults) kinds.add(fault.kind);
      // A spy remembers every call, and with it every world.
      vi.clearAllMocks();
    }
    if (seed - 1 > first) console.log(`For found-by.json: "${rule}": ${seed - 1}`);
    expect([...kinds]).toContain(kind);
  },
);
