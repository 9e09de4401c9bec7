import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { claimFolder } from '../../cache-node/storage/disk/claim.ts';
import { Disk } from '../../cache-node/storage/disk/disk.ts';
import type { Folder } from '../../cache-node/storage/disk/folder.ts';
import { systemClock } from '../../lib/async/clock.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { MemoryFiles } from '../rig/memory-folder.ts';
import { objectOf } from './new-disk.ts';
import { segmentsOf } from './objects.ts';

const BLOCK = 64 * KiB;

async function diskIn(folder: Folder) {
  const env = { CACHE_DISK_DIR: 'given', CACHE_DISK_SIZE_BYTES: '1GiB', CACHE_BLOCK_SIZE_BYTES: String(BLOCK) };
  const warnings: string[] = [];
  const log = createLog('warn', { write: (line) => void warnings.push(line) });
  let aheadMs = 0;
  const clock = { ...systemClock, now: () => systemClock.now() + aheadMs };
  const disk = new Disk(folder, loadSettings(env, 'node'), { clock, log, metrics: new Metrics() });
  onTestFinished(() => disk.close());
  await disk.start();
  return {
    disk,
    said: () => warnings.join(''),
    /** Lets the time pass after which the disk looks at its volume, or tries again after a failure. */
    async later() {
      aheadMs += 11_000;
      await disk.start();
    },
    async write(name: string, blocks: number) {
      const { keys } = objectOf(name, blocks, BLOCK);
      for (const key of keys) await disk.putBlock(key, Buffer.alloc(BLOCK)).then(() => disk.start());
      return () => keys.filter((key) => disk.has(key)).length;
    },
  };
}

const claimed = async (directory: string) => (await claimFolder(directory)) as Folder;

test.each([
  ['removed', (directory: string) => [directory]],
  ['emptied', (directory: string) => readdirSync(directory).map((name) => join(directory, name))],
])('a folder that is %s is made and locked again, and the log says so', async (_, doomedIn) => {
  const directory = join(temporaryFolder(), 'disk');
  const { disk, write, later, said } = await diskIn(await claimed(directory));
  const old = await write('old', 2);
  for (const path of doomedIn(directory)) rmSync(path, { recursive: true });
  await later();
  await expect.poll(said).toContain('have been removed');
  const fresh = await write('new', 2);
  await expect.poll(() => segmentsOf(directory).length).toBe(1);
  expect([old(), fresh(), disk.stats.faults]).toEqual([0, 2, { lost: 1 }]);
  await expect(claimFolder(directory)).rejects.toThrow('in use by another running server');
});

test('a folder that another server has taken meanwhile is left to it, until that stops', async () => {
  const directory = join(temporaryFolder(), 'disk');
  const { write, later, said } = await diskIn(await claimed(directory));
  rmSync(directory, { recursive: true });
  const other = await claimed(directory);
  await later();
  await expect.poll(said).toContain('in use by another running server');
  expect([(await write('a', 1))(), segmentsOf(directory)]).toEqual([0, []]);
  await other.close();
  await later();
  await write('b', 1);
  await expect.poll(() => segmentsOf(directory).length).toBe(1);
});

test('on a volume that is too small, the disk warns and evicts, and it grows with the volume', async () => {
  const files = new MemoryFiles();
  let volumeBytes = 4 * MiB;
  const volume = { has: async () => true, freeBytes: async () => volumeBytes - files.sizeBytes };
  const { disk, write, later, said } = await diskIn({ ...files.open(), volume });
  expect(said()).toContain('no room for CACHE_DISK_SIZE_BYTES');
  const [old, fresh] = [await write('old', 64), await write('new', 64)];
  expect([old() < 10, fresh() > 50, files.peakBytes <= volumeBytes]).toEqual([true, true, true]);
  volumeBytes *= 2;
  await later();
  expect([(await write('large', 100))(), disk.stats.faults]).toEqual([100, {}]);
});
