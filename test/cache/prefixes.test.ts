import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Cache } from '../../lib/cache/index.ts';
import { PrefixTree } from '../../lib/cache/prefix-tree.ts';
import { PurgedPrefixes } from '../../lib/cache/purged-prefixes.ts';
import { ManualClock } from './manual-clock.ts';

it('a tree of prefixes answers as a search of all its keys does', () => {
  const text = fc.string({ unit: fc.constantFrom('a', 'b', '\0'), maxLength: 5 });
  const property = fc.property(fc.array(fc.tuple(fc.boolean(), text, text), { size: 'medium' }), (steps) => {
    const [tree, keys] = [new PrefixTree<string>(), new Set<string>()];
    for (const [adds, drawn, asked] of steps) {
      const key = adds || asked.length < 2 ? drawn : ([...keys][drawn.length] ?? '');
      if (adds) tree.set(key, key);
      else tree.delete(key);
      keys[adds ? 'add' : 'delete'](key);
      const all = [...keys].sort();
      expect([tree.get(asked), tree.above(asked), tree.hasAnyUnder(asked)]).toEqual([
        all.find((it) => it === asked),
        all.filter((it) => asked.startsWith(it)),
        all.some((it) => it.startsWith(asked)),
      ]);
    }
    for (const key of keys) tree.delete(key);
    expect(tree.hasAnyUnder('')).toBe(false);
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

describe('purges of prefixes', () => {
  function filled(entries: number) {
    const [clock, work] = [new ManualClock(), { looks: 0 }];
    const pathOf = (key: number) => `${++work.looks && key}/`;
    const cache = new Cache<number, number>({ maxEntries: entries, pathOf, clock });
    for (let key = 0; key < entries; key++) cache.set(key, key);
    return { cache, clock, work };
  }

  it('share two sweeps however many pile up, and drop only what they name', () => {
    const { cache, clock, work } = filled(10_000);
    cache.deleteUnder('9999/');
    clock.runOne();
    for (let i = 0; i < 3000; i++) cache.deleteUnder(`none/${i}`);
    cache.deleteUnder('1/');
    cache.deleteUnder('2/');
    cache.set(2, -1);
    clock.advance(0);
    expect([cache.size, cache.has(1), cache.get(2), clock.pending]).toEqual([9998, false, -1, 0]);
    expect(work.looks).toBeLessThan(2 * 10_000);
  });

  it('count as one of everything when they would take too much memory', () => {
    const purged = new PurgedPrefixes();
    for (let i = 0; i < 16; i++) {
      expect(purged.latestOver('other')).toBe(-Infinity);
      purged.add(`${i}`.padEnd(2 ** 20), i);
    }
    expect(purged.latestOver('other')).toBe(15);
  });

  it('leave no slice of the entries that takes long to find', () => {
    const { cache, work } = filled(5000);
    cache.deleteUnder('');
    expect([cache.slices().next().value, work.looks]).toEqual([[], 1024]);
  });
});
