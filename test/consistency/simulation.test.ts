// A few seeds. run.ts runs many, and rules.check.ts shows that the simulation finds what it is meant to find.
import { expect, test } from 'vitest';
import { replayOf, simulate } from './scenario.ts';

const SEEDS = [1, 2, 3, 4];

test('through freezes, restarts, partitions, lost rosters and a sick store, the promises hold and the fleet heals', async () => {
  const total: Record<string, number> = {};
  for (const seed of SEEDS) {
    const { faults, counts } = await simulate(seed);
    expect(faults, replayOf(seed)).toEqual([]);
    for (const [name, count] of Object.entries(counts)) total[name] = (total[name] ?? 0) + count;
  }
  // A cache that never hit, or a run that did nothing, would pass the above.
  expect(total.hits).toBeGreaterThan((total.reads as number) / 10);
  expect(total.writes).toBeGreaterThan(SEEDS.length * 10);
  const writes = ['put', 'conditional', 'copy', 'multipart', 'delete', 'batch'].map((kind) => `${kind} writes`);
  for (const name of [
    ...writes,
    'listing hits',
    'vanished',
    'bytes from disks',
    'bytes handed over',
    'bytes guessed and used',
  ])
    expect(total[name], name).toBeGreaterThan(0);
});

test('a seed repeats its run', async () => {
  expect(await simulate(3)).toEqual(await simulate(3));
});
