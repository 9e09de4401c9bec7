// What stays on a disk that is too small, and what that costs in writes.
import { setImmediate } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Disk } from '../../cache-node/storage/disk/disk.ts';
import { seededRandom } from '../../cli/sim/random.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { MemoryFiles } from '../rig/memory-folder.ts';

const BODY = Buffer.alloc(8 * KiB, 1);
const FITS = 1000;
const SIZE = FITS * (BODY.length + 100);

function newDisk({ size = SIZE, memoryBytes = 64 * MiB, before = (): unknown => undefined } = {}) {
  const files = new MemoryFiles();
  const settings = {
    CACHE_DISK_SIZE_BYTES: size,
    CACHE_MAX_SIZE_BYTES: memoryBytes,
    CACHE_BLOCK_SIZE_BYTES: BODY.length,
    CACHE_TTI_SECONDS: 0,
  };
  const disk = new Disk(files.open(before), settings, {
    clock: new FakeClock(),
    metrics: new Metrics(),
    log: createLog('silent'),
  });
  onTestFinished(() => expect(files.peakBytes).toBeLessThanOrEqual(size));
  let misses = 0;
  return {
    disk,
    /** Reads, stores what misses, and returns the hits. */
    async pass(keys: string[]) {
      const before = misses;
      for (const [i, key] of keys.entries()) {
        if (disk.has(key)) disk.touch(key);
        else {
          disk.putBlock(key, BODY);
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
    const [{ pass, writesPerByte }, random] = [newDisk(), seededRandom(1)];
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
  const { pass, writesPerByte } = newDisk();
  const first = keysOf('k', FITS * 0.9);
  const hot = first.filter((_, i) => i % 3 === 0);
  for (const keys of [first, hot, hot, keysOf('scan', 4 * FITS)]) await pass(keys);
  const kept = (await pass(hot)) / hot.length;
  expect(kept).toBeGreaterThan(0.9);
  expect(writesPerByte()).toBeLessThan(1.2);
});

test('skewed reads hit, and write each byte little more than once', async () => {
  const [{ pass, writesPerByte }, random] = [newDisk(), seededRandom(2)];
  const hits = await pass(Array.from({ length: 20 * FITS }, () => `b/${Math.floor((20 * FITS) ** random())}`));
  expect(hits / (20 * FITS)).toBeGreaterThan(0.6);
  expect(writesPerByte()).toBeLessThan(1.3);
});

test('the index takes at most half of the memory', async () => {
  const { disk, pass } = newDisk({ memoryBytes: 100 * KiB });
  await pass(keysOf('k', FITS));
  expect(disk.index.memoryBytes / KiB).toBe(50);
});

test('what a stalled disk cannot take is skipped, so that it holds little memory', async () => {
  const { disk, pass } = newDisk({ size: 64 * MiB, before: () => new Promise(() => {}) });
  await pass(keysOf('k', 5000));
  expect(disk.stats.entries * BODY.length).toBeLessThan(25 * MiB);
  expect(disk.stats.faults.skipped).toBe(5000 - disk.stats.entries);
});
