// What reaches the disk when the store is faster than it.
import { expect, test } from 'vitest';
import { sleep } from '../../lib/async/clock.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { MemoryFiles } from '../rig/memory-folder.ts';
import { serverOnFakeClock } from '../rig/on-fake-clock.ts';

const INSTANT = { latencyMs: 0, throughputBytesPerSec: 0 };

function serverWith(memory: string, disk: { msPerWrite: number }) {
  const env = { CACHE_MAX_SIZE_BYTES: memory, CACHE_DISK_DIR: 'unused', CACHE_DISK_SIZE_BYTES: '256MiB' };
  const server = serverOnFakeClock(env, INSTANT, (clock) =>
    new MemoryFiles().open((operation) => sleep(clock, operation === 'write' ? disk.msPerWrite : 0)),
  );
  const readAll = (keys: string[]) => server.clock.run(Promise.all(keys.map((key) => server.get(key))));
  return { ...server, readAll };
}

test('a healthy disk keeps all that four fast readers bring', async () => {
  const { store, readAll } = serverWith('8MiB', { msPerWrite: 5 });
  const keys = ['a', 'b', 'c', 'd'].map((stem) => `${stem}-${20 * MiB}`);
  await readAll(keys);
  expect([await readAll(keys), store.bytesSent]).toEqual([Array(4).fill('HIT'), 80 * MiB]);
});

test('a stalled disk is skipped, and is offered those blocks again when they are next read', async () => {
  const disk = { msPerWrite: 60_000 };
  const { clock, node, readAll } = serverWith('128MiB', disk);
  const keys = [`a-${40 * MiB}`];
  const written = async () => Math.floor(((await node.stats(0)).disk?.writtenBytes as number) / MiB);
  await readAll(keys);
  expect(clock.now()).toBeLessThan(2000);
  disk.msPerWrite = 1;
  await clock.advance(70_000);
  expect(await written()).toBeLessThan(40);
  await readAll(keys);
  await clock.advance(1000);
  expect(await written()).toBe(40);
});
