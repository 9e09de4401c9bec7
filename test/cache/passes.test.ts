import { describe, expect, it } from 'vitest';
import { type Random, seededRandom } from '../../cli/sim/random.ts';
import { Cache } from '../../lib/cache/index.ts';

const BLOCK = 2 ** 20;
const HEAD = 1500;

/** The reads that fetch one object. Each is a key and a weight. */
type Reads = [string, number][];
type Store = Cache<string, number>;

const cacheOf = (blocks: number): Store => new Cache({ maxWeight: blocks * BLOCK, weigh: (_, weight) => weight });
const plain = (name: string, length: number, weight = BLOCK): Reads[] =>
  Array.from({ length }, (_, i) => [[`${name}/${i}`, weight]]);

/** Objects of 1 to 50 blocks, as a node stores them. The head is read before each block. */
function withHeads(name: string, blocks: number): Reads[] {
  const random = seededRandom(1);
  const objects: Reads[] = [];
  for (let left = blocks; left > 0; ) {
    const head = `${name}/${objects.length}`;
    const length = Math.min(left, 1 + Math.floor(random() * 50));
    objects.push(plain(head, length).flatMap((block): Reads => [[head, HEAD], ...block]));
    left -= length;
  }
  return objects;
}

function shuffled(objects: Reads[], random: Random): Reads[] {
  const placed = objects.map((reads) => ({ reads, place: random() }));
  return placed.sort((a, b) => a.place - b.place).map(({ reads }) => reads);
}

/** Reads every object, stores what misses, and returns the hits in blocks. */
function pass(cache: Store, objects: Reads[], times = 1): number {
  let hits = 0;
  for (let i = 0; i < times; i++) {
    for (const [key, weight] of objects.flat()) {
      if (cache.get(key) === undefined) cache.set(key, weight);
      else if (weight !== HEAD) hits += weight / BLOCK;
    }
  }
  return hits;
}

const STARTS = {
  empty: (_cache: Store, _size: number) => 0,
  'full of data read once': (cache: Store, size: number) => pass(cache, plain('old', 2 * size)),
  'full of data read often': (cache: Store, size: number) => pass(cache, plain('old', size), 3),
};
type Start = keyof typeof STARTS;

function started(start: Start, size: number): Store {
  const cache = cacheOf(size);
  STARTS[start](cache, size);
  return cache;
}

describe.each(['in order', 'shuffled'])('passes %s over more data than fits', (order) => {
  /** The hits as a part of the most possible, which is a cacheful in each pass but the first. */
  function score(cache: Store, size: number, objects: Reads[], passes: number): number {
    const random = seededRandom(7);
    let hits = 0;
    for (let i = 0; i < passes; i++) hits += pass(cache, order === 'shuffled' ? shuffled(objects, random) : objects);
    return hits / ((passes - 1) * size);
  }

  // Half of a cache that was read often is safe from the first pass, so it takes more passes to make up for that.
  it.each<[Start, number]>([
    ['empty', 3],
    ['empty', 10],
    ['full of data read once', 3],
    ['full of data read once', 10],
    ['full of data read often', 10],
  ])('get four fifths of the possible hits from a cache that is %s, in %i passes', (start, passes) => {
    for (const share of [0.5, 0.7, 0.9]) {
      for (const [size, make] of [
        [32, plain],
        [500, plain],
        [500, withHeads],
      ] as const) {
        const result = score(started(start, size), size, make('new', Math.round(size / share)), passes);
        expect(result, `${size} blocks, ${make.name}, share ${share}`).toBeGreaterThanOrEqual(0.8);
      }
    }
  });

  it('still hit when the data is too large for most of its ghosts to be remembered', () => {
    expect(score(started('full of data read once', 500), 500, plain('new', 5000), 4)).toBeGreaterThan(0.6);
  });
});

describe.each(Object.keys(STARTS) as Start[])('a cache that is %s', (start) => {
  it.each([
    [0.05, BLOCK, 2],
    [0.5, BLOCK, 2],
    [0.5, BLOCK, 3],
    [0.05, BLOCK / 16, 2],
    [0.5, BLOCK / 16, 2],
  ])(
    'keeps a hot set of %d of its size, in entries of %i bytes read %i times, through a scan',
    (share, weight, reads) => {
      const cache = started(start, 100);
      const hot = plain('hot', (100 * share * BLOCK) / weight, weight);
      pass(cache, hot, reads);
      pass(cache, withHeads('scan', 400));
      expect(pass(cache, hot) / (100 * share)).toBeGreaterThanOrEqual(0.9);
    },
  );

  it.each([0.25, 0.5, 0.9])('soon hits on a new working set of %d of its size', (share) => {
    const cache = started(start, 200);
    const objects = plain('new', 200 * share);
    pass(cache, objects, start === 'full of data read often' ? 2 : 1);
    expect(pass(cache, objects) / objects.length).toBeGreaterThanOrEqual(0.9);
  });
});
