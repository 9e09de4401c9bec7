import { readdirSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { folderOf } from '../../cache-node/storage/disk/folder.ts';
import { type DiskRecord, readListing } from '../../cache-node/storage/disk/format.ts';
import { CLEAR_FORMAT as format } from '../../cache-node/storage/disk/format-1.ts';
import { Regrouping, setAsideFor, workerFolder } from '../../cache-node/storage/disk/regroup.ts';
import { Segment } from '../../cache-node/storage/disk/segment.ts';
import { createSegment, findSegments } from '../../cache-node/storage/disk/segment-files.ts';
import { Ring } from '../../lib/fleet/ring.ts';
import { GiB, MiB } from '../../lib/memory/bytes.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { temporaryFolder } from '../rig/folder.ts';

const SETTINGS = { CACHE_DISK_SIZE_BYTES: GiB, CACHE_BLOCK_SIZE_BYTES: MiB };
const STATES = ['settled', 'young', 'erased'] as const;
const RECORDS: DiskRecord[] = Array.from({ length: 60 }, (_, i) => ({
  key: `b/${i}`,
  state: STATES[i % 3],
  meta: '{}',
  body: Buffer.from(`bytes ${i}`),
}));
const log = createLog('silent');
const nodesOf = (count: number) => Array.from({ length: count }, (_, i) => `worker-${i}`);

/** Three files that a lone process has left, unsealed. */
async function filledFolder() {
  const directory = temporaryFolder();
  for (const number of [0, 1, 2]) {
    const segment = await createSegment({ folder: folderOf(directory, 0), format }, number);
    await segment.append(RECORDS.slice(20 * number, 20 * number + 20));
    await segment.close();
  }
  return directory;
}

/** What each worker finds, once it may look. */
async function recordsOf(directory: string, count: number) {
  const found = nodesOf(count).map(async (_, part) => {
    const records = [];
    for (const segment of await findSegments({ folder: workerFolder(directory, part), format }, log)) {
      await segment.open('existing');
      for (const { offset, length } of readListing(await segment.listing(), format))
        records.push(await segment.read(offset, length));
      await segment.close();
    }
    return new Set(records);
  });
  return Promise.all(found);
}

function ownedBy(count: number) {
  const ring = new Ring(nodesOf(count));
  return nodesOf(count).map(
    (node) => new Set(RECORDS.filter(({ key, state }) => state !== 'erased' && ring.nodeFor(key) === node)),
  );
}

test('each worker waits for its records, and gets them in their states, though a stop came in between', async () => {
  const directory = await filledFolder();
  await setAsideFor(2, directory);
  await new Regrouping(directory, nodesOf(2), SETTINGS, log).close();
  expect(readdirSync(directory).filter((name) => name.includes('-99-'))).toHaveLength(2);

  for (const count of [4, 3]) {
    await setAsideFor(count, directory);
    const waiting = recordsOf(directory, count);
    await new Regrouping(directory, nodesOf(count), SETTINGS, log).done;
    expect(await waiting).toEqual(ownedBy(count));
  }
  const files = readdirSync(directory);
  await setAsideFor(3, directory);
  expect(readdirSync(directory)).toEqual(files);
  await setAsideFor(1, directory);
  expect(await recordsOf(directory, 1)).toEqual(ownedBy(1));
});

test('if a file cannot be written, the workers do not wait for ever', async () => {
  const [directory, warnings] = [await filledFolder(), [] as string[]];
  await setAsideFor(2, directory);
  const ofWarnings = createLog('warn', { write: (line) => void warnings.push(line) });
  const failing = vi.spyOn(Segment.prototype, 'append').mockRejectedValue(new Error('The disk is full'));
  await new Regrouping(directory, nodesOf(2), SETTINGS, ofWarnings).done.finally(() => failing.mockRestore());
  expect(await recordsOf(directory, 2)).toEqual([new Set(), new Set()]);
  expect(warnings).toEqual([expect.stringContaining('The disk is full')]);
});
