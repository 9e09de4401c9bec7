// Hits from the disk, and how soon its index is back. Name scenarios to run only those. `restart` writes 20 GiB twice.
import { type ChildProcess, execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { Disk } from '../cache-node/storage/disk/disk.ts';
import { folderOf } from '../cache-node/storage/disk/folder.ts';
import { systemClock } from '../lib/async/clock.ts';
import { blockKey } from '../lib/blocks/layout.ts';
import { GiB, KiB, MiB } from '../lib/memory/bytes.ts';
import { loadSettings } from '../lib/settings/settings.ts';
import { createLog } from '../lib/telemetry/log.ts';
import { Metrics } from '../lib/telemetry/metrics.ts';
import { startNginx } from './rig/nginx.ts';
import { residentMiB, type Server, startCache, startScript, stop, using } from './rig/processes.ts';
import { check, inParallel, send, statsOf, totalOf } from './rig/requests.ts';
import { measure, noise } from './rig/rounds.ts';
import { runScenarios } from './rig/scenarios.ts';
import { wrk } from './rig/wrk.ts';

const RESTART_BYTES = Number(process.env.BENCH_DISK_GIB ?? 20) * GiB;

const origin = await startScript('origin');
const root = mkdtempSync(join(tmpdir(), 'bench-'));
process.on('exit', () => rmSync(root, { recursive: true, force: true }));
const onDisk = (folder: string, bytes = GiB): Record<string, string> => ({
  CACHE_DISK_DIR: join(root, folder),
  CACHE_DISK_SIZE_BYTES: String(bytes),
});

/** It needs root. */
function dropPageCache(): void {
  execFileSync('sync');
  writeFileSync('/proc/sys/vm/drop_caches', '1');
}

/** The server that is to read from the disk has 64 MiB of memory, which is far less than the objects take. */
async function hits(size: number, count: number): Promise<string> {
  const paths = Array.from({ length: count }, (_, i) => `/bench/${size}/${i}`);
  const servers = await Promise.all([
    startCache(origin.url, 0),
    startCache(origin.url, 0, onDisk(`both-${size}`)),
    startCache(origin.url, 0, { ...onDisk(`disk-${size}`), CACHE_MAX_SIZE_BYTES: String(64 * MiB) }),
    startNginx(origin.url),
  ]);
  const [memory, both, disk, nginx] = servers;
  const rate = async ({ url }: Server): Promise<number> => (await wrk(url, paths, 1)).perSecond;
  for (const server of servers)
    await inParallel(paths.length, size < MiB ? 32 : 4, (i) => send(server.url, paths[i] as string));
  execFileSync('sync');
  // The disk skips what comes faster than it can write.
  await inParallel(paths.length, size < MiB ? 32 : 2, (i) => send(disk.url, paths[i] as string));
  for (const server of [...servers, ...servers]) await rate(server);
  const [hitsBefore, missesBefore] = [await totalOf(disk.url, 'hits'), await totalOf(disk.url, 'misses')];
  const warm = await measure(async () => {
    const [inMemory, withDisk, fromDisk] = [await rate(memory), await rate(both), await rate(disk)];
    return {
      inMemory,
      withDisk: withDisk / inMemory,
      fromDisk: fromDisk / inMemory,
      ofNginx: fromDisk / (await rate(nginx)),
    };
  });
  // A block that the disk skipped stays in memory for a while, and then misses once.
  const misses = (await totalOf(disk.url, 'misses')) - missesBefore;
  check(misses <= ((await totalOf(disk.url, 'hits')) - hitsBefore) / 200, 'at least 99.5% hits');
  const onePass = async ({ url }: Server): Promise<number> => {
    dropPageCache();
    const began = performance.now();
    await inParallel(paths.length, 32, (i) => send(url, paths[i] as string));
    return (1000 * paths.length) / (performance.now() - began);
  };
  const cold = { memory: await onePass(memory), disk: await onePass(disk), nginx: await onePass(nginx) };
  const [stats] = await statsOf(disk.url);
  const share = (100 * (stats?.disk?.readBytes ?? 0)) / (stats?.bytesFromCache ?? 0);
  await Promise.all(servers.map(stop));
  return [
    `${warm.inMemory.toFixed(0)} hits a second from memory, and ${warm.withDisk.toFixed(2)} of that with a disk beneath`,
    `${share.toFixed(0)}% from the disk: ${warm.fromDisk.toFixed(2)} of memory, ${warm.ofNginx.toFixed(2)} of nginx ${noise(warm)}`,
    `one pass with the page cache dropped: ${cold.disk.toFixed(0)} a second, ${(cold.disk / cold.memory).toFixed(2)} of memory, ${(cold.disk / cold.nginx).toFixed(2)} of nginx`,
    `faults: ${JSON.stringify(stats?.disk?.faults)}`,
  ].join('\n');
}

/** Both servers have far less memory than the objects take. */
async function encrypted(size: number, count: number): Promise<string> {
  const paths = Array.from({ length: count }, (_, i) => `/bench/${size}/${i}`);
  const start = (name: string, CACHE_DISK_KEY: string): Promise<Server> =>
    startCache(origin.url, 0, { ...onDisk(`${name}-${size}`), CACHE_MAX_SIZE_BYTES: '64MiB', CACHE_DISK_KEY });
  const servers = await Promise.all([start('clear', ''), start('encrypted', randomBytes(32).toString('hex'))]);
  const rate = async ({ url }: Server): Promise<number> => (await wrk(url, paths, 1)).perSecond;
  for (const server of [...servers, ...servers]) {
    await inParallel(paths.length, size < MiB ? 32 : 2, (i) => send(server.url, paths[i] as string));
    await rate(server);
  }
  const found = await measure(async () => {
    const clear = await rate(servers[0]);
    return { clear, share: (await rate(servers[1])) / clear };
  });
  const [stats] = await statsOf(servers[1].url);
  check((stats?.disk?.readBytes ?? 0) > (stats?.bytesFromCache ?? 0) / 2, 'most hits to come from the disk');
  await Promise.all(servers.map(stop));
  return `${size / KiB} KiB with CACHE_DISK_KEY: ${found.share.toFixed(2)} of ${found.clear.toFixed(0)} hits a second ${noise(found)}`;
}

/** The files are made without a server, which would take minutes to fetch so many objects. */
async function restart(size: number): Promise<string> {
  const [folder, env] = [join(root, 'restart'), onDisk('restart', Math.ceil(RESTART_BYTES * 1.1))];
  mkdirSync(folder);
  const instruments = { clock: systemClock, metrics: new Metrics(), log: createLog('silent') };
  const disk = new Disk(folderOf(folder, 0), loadSettings(env, 'node'), instruments);
  const [body, count] = [Buffer.alloc(size, 'x'), RESTART_BYTES / size];
  const content = { etag: `"${'0'.repeat(32)}"`, size, lastModified: new Date(1e12).toUTCString() };
  for (let i = 0; i < count; i++) {
    const name = `bench/a/path/of/the/usual/length/${i}`;
    const key = size < MiB ? name : blockKey({ name, versionId: '', content }, { start: 0, end: size });
    while (!disk.put({ key, state: 'settled', meta: '', body })) await setImmediate();
  }
  await disk.close();
  dropPageCache();
  const idleMiB = await using(startCache(origin.url, 0), async ({ processes }) =>
    residentMiB(processes[0] as ChildProcess, 'VmRSS'),
  );
  const began = performance.now();
  return using(startCache(origin.url, 0, env), async ({ url, processes }) => {
    const answersMs = performance.now() - began;
    while ((await statsOf(url))[0]?.disk?.entries !== count && performance.now() - began < 60_000) await setTimeout(50);
    const [loadedMs, rss] = [performance.now() - began, residentMiB(processes[0] as ChildProcess, 'VmRSS')];
    return `${count} records: it answers ${answersMs.toFixed(0)} ms after its start, has its index after ${loadedMs.toFixed(0)} ms, and takes ${rss - idleMiB} MiB more`;
  }).finally(() => rmSync(folder, { recursive: true }));
}

await runScenarios({
  large: () => hits(MiB, 512),
  small: () => hits(16 * KiB, 16_384),
  encrypted: async () => `${await encrypted(MiB, 512)}\n${await encrypted(16 * KiB, 16_384)}`,
  restart: async () => `${await restart(MiB)}\n${await restart(16 * KiB)}`,
});
