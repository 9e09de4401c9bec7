import { afterEach, expect, test, vi } from 'vitest';
import { Holds } from '../../cache-node/holds.ts';
import { RuleAgreement } from '../../cache-node/listings/agreement.ts';
import { Listings } from '../../cache-node/listings/listings.ts';
import { LeasedOwnership } from '../../cache-node/membership/ownership.ts';
import { Disk } from '../../cache-node/storage/disk/disk.ts';
import { DiskHeads } from '../../cache-node/storage/disk/heads.ts';
import { RemotePins } from '../../cache-node/storage/pins.ts';
import { NodePins } from '../../front-end/read/node-pins.ts';
import { Loads } from '../../lib/cache/loads.ts';
import { simulate } from './scenario.ts';

/** SIMULATION_SEEDS=1000 makes a long run of it. */
const SEEDS = Number(process.env.SIMULATION_SEEDS ?? 4);
const MAX_SEEDS_TO_FIND_A_FAULT = 40;

afterEach(() => vi.restoreAllMocks());

test.each([
  ['memory', false],
  ['disks and little memory', true],
])(
  'with %s, no read is stale or mixed through freezes, restarts, partitions, lost rosters and a sick store, and the fleet heals',
  {
    timeout: SEEDS * 10_000,
  },
  async (_, hasDisks) => {
    const total = { reads: 0, hits: 0, writes: 0, cut: 0, vanished: 0, listingHits: 0, bytesFromDisks: 0 };
    for (let seed = 1; seed <= SEEDS; seed++) {
      const seen = await simulate(seed, hasDisks);
      expect(seen, `seed ${seed}`).toMatchObject({
        stale: 0,
        staleListings: 0,
        mixed: 0,
        cutHits: 0,
        leaks: [],
        calmFailures: 0,
        errors: [],
      });
      expect(seen.calmHits, `seed ${seed}`).toBeGreaterThan(0);
      for (const field of Object.keys(total)) total[field] += seen[field];
    }
    // A cache that never hit would pass the above.
    expect(total.hits).toBeGreaterThan(total.reads / 10);
    expect(total.writes).toBeGreaterThan(SEEDS * 20);
    expect(total.listingHits).toBeGreaterThan(SEEDS * 20);
    expect(total.vanished).toBeGreaterThan(0);
    expect(total.bytesFromDisks > 0).toBe(hasDisks);
    if (process.env.SIMULATION_SEEDS) console.log(total);
  },
);

test('a seed repeats its run', async () => {
  expect(await simulate(3)).toEqual(await simulate(3));
});

test.each([
  ['the lease', false, () => vi.spyOn(LeasedOwnership.prototype, 'hasLease').mockReturnValue(true)],
  ['settling', false, () => vi.spyOn(LeasedOwnership.prototype, 'isSettling').mockReturnValue(false)],
  ['the voiding of fetches', false, () => vi.spyOn(Loads.prototype, 'void').mockReturnValue()],
  [
    'distrust of heads on disk that changed owner',
    true,
    () => vi.spyOn(DiskHeads.prototype, 'distrust').mockReturnValue(),
  ],
  ['the dropping of heads on disk', true, () => vi.spyOn(Disk.prototype as never, 'erase').mockReturnValue(undefined)],
])('without %s, the simulation finds a stale read', { timeout: 120_000 }, async (_, hasDisks, removeRule) => {
  removeRule();
  let stale = 0;
  for (let seed = 1; seed <= MAX_SEEDS_TO_FIND_A_FAULT && stale === 0; seed++)
    ({ stale } = await simulate(seed, hasDisks));
  expect(stale).toBeGreaterThan(0);
});

test.each([
  ['its hold', () => vi.spyOn(Holds.prototype, 'hasAnyUnder').mockReturnValue(false)],
  ['the further names of a write', () => vi.spyOn(Listings.prototype, 'namesFor').mockReturnValue([])],
  ['the reset when the fleet changes', () => vi.spyOn(RuleAgreement.prototype, 'reset').mockReturnValue()],
])('without %s, the simulation finds a stale listing', { timeout: 120_000 }, async (_, removeRule) => {
  removeRule();
  let stale = 0;
  for (let seed = 1; seed <= MAX_SEEDS_TO_FIND_A_FAULT && stale === 0; seed++)
    stale = (await simulate(seed)).staleListings;
  expect(stale).toBeGreaterThan(0);
});

test('without pins on the nodes, the simulation finds a hit that is cut', { timeout: 120_000 }, async () => {
  const { answer } = RemotePins.prototype;
  vi.spyOn(RemotePins.prototype, 'answer').mockImplementation(function (this: RemotePins, request) {
    return answer.call(this, { ...request, pinId: '' });
  });
  let cutHits = 0;
  for (let seed = 1; seed <= MAX_SEEDS_TO_FIND_A_FAULT && cutHits === 0; seed++) ({ cutHits } = await simulate(seed));
  expect(cutHits).toBeGreaterThan(0);
});

test('without the release of pins, the simulation finds a leak', async () => {
  vi.spyOn(NodePins.prototype, 'release').mockReturnValue();
  expect((await simulate(1)).leaks).not.toEqual([]);
});
