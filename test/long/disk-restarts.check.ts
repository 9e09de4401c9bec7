import { readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { bytesIn, readAll, segmentsOf } from '../disk/objects.ts';
import { entries, restarting, SIZES } from '../disk/restarting.ts';

describe.concurrent('after a restart', () => {
  test('a smaller size is kept to, and another block size costs only misses', async (it) => {
    const { folder, objects, first, start } = await restarting(it.onTestFinished, Array(5).fill(5 * MiB));
    await first.close();
    const second = await start({ CACHE_DISK_SIZE_BYTES: '16MiB', CACHE_BLOCK_SIZE_BYTES: '128KiB' });
    await vi.waitFor(() => expect(bytesIn(folder)).toBeLessThanOrEqual(16 * MiB), 5000);
    expect(new Set(await readAll(second.client, objects))).toEqual(new Set(['MISS']));
    expect(bytesIn(folder)).toBeLessThanOrEqual(16 * MiB);
  });

  test.for([
    ['while it runs', false],
    ['while it is stopped', true],
  ] as const)('files that are damaged, cut or removed %s cost only misses', async ([, isStopped], it) => {
    // Nothing is left of the first five files, so there have to be many more. Those hold small objects, because a
    // large one's blocks are never read if its head is lost.
    const { system, folder, objects, first, start } = await restarting(it.onTestFinished, [
      ...SIZES,
      ...Array(130).fill(60 * KiB),
    ]);
    if (isStopped) await first.close();
    for (const [i, path] of segmentsOf(folder).entries()) {
      const bytes = readFileSync(path);
      for (let at = i; at < bytes.length; at += 9973 * i + 4099) bytes[at] ^= 1 << (i % 8);
      bytes[bytes.length - 1 - i] ^= 1;
      if (i % 5 === 3) truncateSync(path, statSync(path).size >> 1);
      else if (i % 5 === 4) rmSync(path);
      else writeFileSync(path, bytes, { flag: 'r+' });
    }
    const server = isStopped ? await start() : first;
    await it.expect.poll(() => entries(server), { timeout: 10_000 }).toBeGreaterThan(0);
    await readAll(server.client, objects);
    expect(server.context.metrics.total('cache.disk_fault', 'damaged')).toBeGreaterThan(0);
    expect(system.logs).toContainEqual(expect.objectContaining({ kind: 'damaged', level: 'warn' }));
  });
});
