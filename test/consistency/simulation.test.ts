// A few seeds. run.ts runs many, and rules.check.ts shows that the simulation finds what it is meant to find.
import { expect, test } from 'vitest';
import { replayOf, simulate } from './scenario.ts';

/** Any change to the product changes what a seed does, so it goes on until everything has happened once. */
const SEEDS = { least: 4, most: 48 };
const EVENTS = [
  ...['put', 'conditional', 'copy', 'multipart', 'delete', 'batch'].map((kind) => `${kind} writes`),
  ...[
    'listing hits',
    'vanished',
    'bytes from disks',
    'bytes handed over',
    'reads under grants',
    'bytes guessed and used',
  ],
];

test('through freezes, restarts, partitions, lost rosters and a sick store, the promises hold and the fleet heals', async () => {
  const total: Record<string, number> = {};
  const unseen = () => EVENTS.filter((name) => !total[name]);
  let seed = 0;
  while (seed < SEEDS.least || (seed < SEEDS.most && unseen().length > 0)) {
    const { faults, counts } = await simulate(++seed);
    expect(faults, replayOf(seed)).toEqual([]);
    for (const [name, count] of Object.entries(counts)) total[name] = (total[name] ?? 0) + count;
  }
  // A cache that never hit, or a run that did nothing, would pass the above.
  expect(total.hits).toBeGreaterThan((total.reads as number) / 10);
  expect(total.writes).toBeGreaterThan(seed * 10);
  expect(unseen()).toEqual([]);
});

test('a seed repeats its run', async () => {
  expect(await simulate(3)).toEqual(await simulate(3));
});
