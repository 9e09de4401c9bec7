// What stays on a disk that is too small, and what that costs in writes.
import { setImmediate } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { seededRandom } from '../../cli/sim/random.ts';
import { Shares } from '../../lib/fleet/shares.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { newDisk } from './new-disk.ts';

const BODY = Buffer.alloc(8 * KiB, 1);
const FITS = 1000;
const SIZE = FITS * (BODY.length + 100);

function replayer(memoryBytes = 64 * MiB) {
  const { disk, files, clock } = newDisk({ size: SIZE, memoryBytes, blockSize: BODY.length });
  let misses = 0;
  return {
    disk,
    clock,
    /** Reads, stores what misses, and returns the hits. */
    async pass(keys: string[]) {
      const before = misses;
      for (const [i, key] of keys.entries()) {
        if (disk.has(key)) disk.touch(key);
        else {
          await disk.putBlock(key, BODY);
          misses++;
        }
        if (i % 4 === 0) await setImmediate();
      }
      return keys.length - (misses - before);
    },
    writesPerByte: () => files.writtenBytes / (misses * BODY.length),
  };
}

const keysOf = (stem: string, count: number) => Array.from({ length: Math.round(count) }, (_, i) => `b/${stem}${i}`);

describe.each(['in order', 'shuffled'])('five passes %s', (order) => {
  test.each([0.5, 0.7, 0.9])('over data of which %f fits get 80% of the most hits possible', async (share) => {
    const [{ pass, writesPerByte }, random] = [replayer(), seededRandom(1)];
    const shuffled = (keys: string[]) =>
      keys
        .map((key) => [random(), key] as const)
        .sort(([a], [b]) => a - b)
        .map(([, key]) => key);
    await pass(keysOf('old', 2 * FITS));
    let hits = 0;
    for (let i = 0; i < 5; i++)
      hits += await pass((order === 'shuffled' ? shuffled : Array.from)(keysOf('k', FITS / share)));
    expect(hits / (4 * FITS)).toBeGreaterThan(0.8);
    expect(writesPerByte()).toBeLessThan(1.1);
  });
});

test('a scan of four times the disk leaves what is read often, though that was written among other data', async () => {
  const { pass, writesPerByte } = replayer();
  const first = keysOf('k', FITS * 0.9);
  const hot = first.filter((_, i) => i % 3 === 0);
  for (const keys of [first, hot, hot, keysOf('scan', 4 * FITS)]) await pass(keys);
  const kept = (await pass(hot)) / hot.length;
  expect(kept).toBeGreaterThan(0.9);
  expect(writesPerByte()).toBeLessThan(1.2);
});

test.each([
  { prefix: 'b/hot', maxShare: 0, reservedShare: 0.75 },
  { prefix: 'b/scan', maxShare: 0.15, reservedShare: 0 },
])('with %j, what was read once, among a scan, outlasts the rest of the scan', async (rule) => {
  const { disk, pass, writesPerByte, clock } = replayer();
  const [hot, scan] = [keysOf('hot', FITS * 0.7), keysOf('scan', 3 * FITS)];
  await pass(hot.slice(0, FITS / 2));
  // The rule comes while the disk has records already, whose names only the files know.
  disk.reload(new Shares([rule]));
  await clock.advance(1000);
  await pass(scan.flatMap((key, i) => [key, key, ...(i % 3 === 0 ? hot.slice(FITS / 2 + i / 3).slice(0, 1) : [])]));
  expect(hot.filter((key) => !disk.has(key))).toEqual([]);
  expect(disk.index.groupBytes.get(rule.prefix)).toBeLessThanOrEqual(SIZE * (rule.maxShare || 1));
  expect(writesPerByte()).toBeLessThan(1.5);
});

test('skewed reads hit, and write each byte little more than once', async () => {
  const [{ pass, writesPerByte }, random] = [replayer(), seededRandom(2)];
  const hits = await pass(Array.from({ length: 20 * FITS }, () => `b/${Math.floor((20 * FITS) ** random())}`));
  expect(hits / (20 * FITS)).toBeGreaterThan(0.6);
  expect(writesPerByte()).toBeLessThan(1.3);
});

test('the index takes at most half of the memory', async () => {
  const { disk, pass } = replayer(100 * KiB);
  await pass(keysOf('k', FITS));
  expect(disk.index.memoryBytes / KiB).toBe(50);
});
