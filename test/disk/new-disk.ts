import { expect, onTestFinished } from 'vitest';
import { Disk } from '../../cache-node/storage/disk/disk.ts';
import { blockKey } from '../../lib/blocks/layout.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { type FileOperation, MemoryFiles } from '../rig/memory-folder.ts';

/** A disk in memory, on a fake clock. `trouble.before` may delay its operations. It must keep to its size. */
export function newDisk({
  size = 64 * MiB,
  memoryBytes = 64 * MiB,
  blockSize = MiB,
  files = new MemoryFiles(),
  key = undefined as string | undefined,
} = {}) {
  const [clock, trouble] = [new FakeClock(), { before: (_: FileOperation): unknown => undefined }];
  const settings = {
    CACHE_DISK_SIZE_BYTES: size,
    CACHE_MAX_SIZE_BYTES: memoryBytes,
    CACHE_BLOCK_SIZE_BYTES: blockSize,
    CACHE_TTI_SECONDS: 0,
    CACHE_DISK_KEY: key,
  };
  const folder = files.open((operation) => trouble.before(operation));
  const disk = new Disk(folder, settings, { clock, metrics: new Metrics(), log: createLog('silent') });
  onTestFinished(() => expect(files.peakBytes).toBeLessThanOrEqual(size));
  return { disk, clock, files, trouble };
}

/** One content of an object, and the cache keys of its blocks. */
export function objectOf(key: string, blocks: number, blockSize = MiB, etag = '"1"') {
  const size = blocks * blockSize;
  const source = { name: `b/${key}`, versionId: '', blockSize, content: { etag, size, lastModified: '' } };
  const keys = Array.from({ length: blocks }, (_, i) =>
    blockKey(source, { start: i * blockSize, end: (i + 1) * blockSize }),
  );
  return { source, keys, whole: { start: 0, end: size } };
}
