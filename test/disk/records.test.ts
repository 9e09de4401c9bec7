// The rules that keep a record on the disk from answering for something that it is not.
import { expect, test } from 'vitest';
import { CLEAR_FORMAT } from '../../cache-node/storage/disk/format-1.ts';
import { DiskHeads } from '../../cache-node/storage/disk/heads.ts';
import type { HeadEntry } from '../../cache-node/storage/head-entry.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { gate } from '../rig/store.ts';
import { newDisk } from './new-disk.ts';

const recordOf = (key: string, text: string) =>
  ({ key, state: 'settled', meta: '{}', body: Buffer.from(text) }) as const;

test.each(['left alone', 'dropped', 'purged', 'replaced'])('a head that is %s while it is read', async (fate) => {
  const { disk, clock, trouble } = newDisk();
  const heads = new DiskHeads(disk, { blockSize: MiB, maxResponseBytes: MiB }, () => true, clock);
  const put = (text: string) => {
    const head = { content: { etag: text, size: 3, lastModified: '' }, headers: {}, checksums: {} };
    heads.put('b/a', { head, body: Buffer.from(text), fetchedAt: clock.now() } as HeadEntry, undefined);
  };
  put('old');
  disk.put(recordOf('b/other', 'keeps the file in use'));
  await clock.advance(0);
  // The read has its bytes before the record is marked as erased.
  const [reads, writes] = [gate(), gate()];
  trouble.before = (operation) => (operation === 'read' ? reads : writes).opened;
  const reading = disk.read('b/a');
  if (fate === 'dropped') disk.drop('b/a');
  if (fate === 'purged') disk.purge('b/a');
  if (fate === 'replaced') put('new');
  reads.open();
  const record = await reading;
  expect(record?.body.toString()).toBe('old');
  expect(heads.toHeadEntry(record)?.body?.toString()).toBe(fate === 'left alone' ? 'old' : undefined);
});

test('a record that holds another key is a miss, as when two keys have the same hashes', async () => {
  const { disk, clock, files } = newDisk();
  disk.put(recordOf('b/a', 'mine'));
  await clock.advance(0);
  expect((await disk.read('b/a'))?.body.toString()).toBe('mine');
  const [[{ bytes }], other] = [files.files.values(), recordOf('b/b', 'hers')];
  Buffer.concat(CLEAR_FORMAT.codecFor('00000000').encode(other, 0)).copy(bytes);
  expect([await disk.read('b/a'), disk.has('b/a'), disk.stats.faults]).toEqual([undefined, false, {}]);
});

test('a purged record that is copied to another file during the sweep is purged all the same', async () => {
  const { disk, clock } = newDisk({ size: 1024 * KiB, blockSize: KiB });
  const put = (key: string) => disk.put(recordOf(key, 'x'.repeat(KiB)));
  const keys = Array.from({ length: 900 }, (_, i) => `b/${i % 4 === 0 ? 'hot' : 'cold'}/${i}`);
  const hot = keys.filter((key) => key.includes('hot'));
  for (const key of keys) put(key);
  await clock.advance(0);
  for (const key of hot) disk.touch(key);
  // The newest files lose most of their records, so they are the first to be reclaimed and the last to be swept.
  for (const key of keys.slice(450)) if (!hot.includes(key)) disk.remove(key);
  disk.purge('b/hot/');
  for (let i = 0; i < 400; i++) put(`b/new/${i}`);
  await disk.close();
  expect(hot.filter((key) => disk.has(key))).toEqual([]);
});
