// How a disk takes blocks, finds them, and keeps those that are pinned.
import { describe, expect, test } from 'vitest';
import { sleep } from '../../lib/async/clock.ts';
import { blockKey } from '../../lib/blocks/layout.ts';
import { GiB, KiB, MiB } from '../../lib/memory/bytes.ts';
import { gate } from '../rig/store.ts';
import { newDisk, objectOf } from './new-disk.ts';

const BLOCK = Buffer.alloc(MiB, 1);

describe('the write queue', () => {
  /** Four readers, each as fast as the disk lets it be. Returns how long that took on the fake clock. */
  async function bring(msPerMiB: number) {
    const { disk, clock, trouble } = newDisk({ size: GiB });
    trouble.before = (operation) => operation === 'write' && sleep(clock, msPerMiB);
    const objects = [0, 1, 2, 3].map((i) => objectOf(`o${i}`, 16));
    const reads = objects.map(async ({ keys }) => {
      for (const key of keys) await disk.putBlock(key, BLOCK);
    });
    await clock.run(Promise.all(reads));
    const kept = objects.flatMap(({ keys }) => keys.filter((key) => disk.has(key))).length;
    return { kept, ms: clock.now(), skipped: disk.stats.faults.skipped ?? 0 };
  }

  test('of a healthy disk paces fast readers, and keeps all that they bring', async () => {
    const { kept, ms, skipped } = await bring(25);
    expect([kept, skipped]).toEqual([64, 0]);
    expect(ms).toBeGreaterThan(1000);
  });

  test('of a slow disk holds readers up for one second, and then skips', async () => {
    const { kept, ms, skipped } = await bring(200);
    expect([ms, kept + skipped, skipped > 32]).toEqual([1000, 64, true]);
  });

  test('of a stalled disk holds little, leaves room for heads, and takes a skipped block later', async () => {
    const { disk, clock, trouble } = newDisk({ size: GiB });
    const [{ keys }, answers] = [objectOf('o', 100), gate()];
    trouble.before = () => answers.opened;
    const offers = keys.map((key) => disk.putBlock(key, BLOCK));
    expect(disk.stats.entries).toBe(18 + 32);
    await clock.run(Promise.all(offers));
    expect([disk.stats.entries, disk.stats.faults.skipped]).toEqual([18, 82]);
    const head = (i: number) => disk.put({ key: `b/${i}`, state: 'settled', meta: '{}', body: BLOCK });
    expect(keys.filter((_, i) => head(i)).length).toBe(6);

    answers.open();
    await clock.advance(0);
    await Promise.all(keys.slice(70).map((key) => disk.putBlock(key, BLOCK)));
    expect(keys.slice(70).filter((key) => !disk.has(key))).toEqual([]);
  });

  test('ignores a block that it has, and forgets a waiting one that is dropped', async () => {
    const { disk, clock, files, trouble } = newDisk({ size: GiB });
    const [kept, dropped, answers] = [objectOf('kept', 18), objectOf('dropped', 2), gate()];
    trouble.before = () => answers.opened;
    const offers = [...kept.keys, ...dropped.keys].map((key) => disk.putBlock(key, BLOCK));
    for (const key of [...kept.keys, ...dropped.keys]) await disk.putBlock(key, BLOCK);
    disk.drop(dropped.source.name);
    await Promise.all(offers);
    answers.open();
    await clock.advance(0);
    await disk.putBlock(kept.keys[0], BLOCK);
    await clock.advance(0);
    expect([Math.floor(files.writtenBytes / MiB), disk.stats.entries]).toEqual([18, 18]);
  });
});

describe('pinned blocks', () => {
  const SIZE = 8 * KiB;

  /** A disk of 256 blocks. `bring` writes to it, and lets it catch up after each block. */
  function smallDisk(size = 256 * SIZE) {
    const made = newDisk({ size, blockSize: SIZE });
    const bring = async (keys: string[]) => {
      for (const key of keys) await made.disk.putBlock(key, BLOCK.subarray(0, SIZE)).then(() => made.clock.advance(0));
    };
    const lost = async (keys: string[]) =>
      (await Promise.all(keys.map((key) => made.disk.read(key)))).filter((record) => !record).length;
    return { ...made, bring, lost };
  }

  test.each([
    ['side by side', 0],
    ['among others', 2],
  ])('that lie %s outlast an overwrite and a disk full of other objects', async (_, between) => {
    const { disk, clock, files, bring, lost } = smallDisk(512 * SIZE);
    // A long name makes a file's share of live bytes lower, so these files are the first to be reclaimed.
    const slow = objectOf('slow'.repeat(10), 160, SIZE);
    const [gone, others] = [objectOf('gone', 320, SIZE), objectOf('others', 512, SIZE)];
    await bring(slow.keys.flatMap((key) => [key, ...gone.keys.splice(0, between)]));
    disk.drop(gone.source.name);
    const unpin = disk.pin(slow.source, { keeps: () => true });
    disk.drop(slow.source.name);
    await bring(others.keys);
    expect([await lost(slow.keys), files.writtenBytes > (160 + 512) * SIZE, disk.stats.faults]).toEqual([0, true, {}]);
    unpin();
    await clock.advance(250);
    expect(await lost(slow.keys)).toBe(160);
  });

  test('that fill the disk make new blocks wait until the pin ends', async () => {
    const { disk, clock, files, bring, lost } = smallDisk();
    const slow = objectOf('slow', 300, SIZE);
    const unpin = disk.pin(slow.source, { keeps: () => true });
    await bring(slow.keys);
    const written = files.writtenBytes;
    expect([await lost(slow.keys), written < 256 * SIZE]).toEqual([0, true]);
    unpin();
    await clock.advance(250);
    expect(files.writtenBytes).toBeGreaterThan(written);
  });
});

test.each([16 * MiB, 100 * GiB])('blocks and pages are found in a content of %i bytes', async (size) => {
  const { disk } = newDisk();
  const source = { ...objectOf('o', 1, size).source, blockSize: MiB };
  const ranges = [
    { start: 2 * MiB, end: 2 * MiB + 64 * KiB },
    { start: 2 * MiB, end: 3 * MiB },
    { start: size - 64 * KiB, end: size },
  ];
  const ofAnotherBlockSize = { start: 0, end: 3 * MiB };
  for (const range of [ofAnotherBlockSize, ...ranges]) await disk.putBlock(blockKey(source, range), Buffer.alloc(1));
  await disk.putBlock(blockKey(objectOf('o', 1, size, '"2"').source, { start: 0, end: MiB }), Buffer.alloc(1));
  const found = (start: number, end: number) =>
    disk.blocksIn(source, { start, end }).sort((a, b) => a.start - b.start || a.end - b.end);
  expect(found(0, size)).toEqual(ranges);
  expect(found(2 * MiB + 64 * KiB, size - 64 * KiB)).toEqual([ranges[1]]);
});
