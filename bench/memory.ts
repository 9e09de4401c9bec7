// Peak memory under loads that have made other caches grow. Name scenarios to run only those; `soak` takes ten minutes.
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import http from 'node:http';
import { tmpdir } from 'node:os';
import { pipeline } from 'node:stream/promises';
import { setTimeout } from 'node:timers/promises';
import { GiB, KiB, MiB } from '../lib/memory/bytes.ts';
import { residentMiB, type Server, sharedOnceMiB, startCache, startScript, using } from './rig/processes.ts';
import { check, inParallel, open, put, send, sign, totalOf } from './rig/requests.ts';
import { runScenarios } from './rig/scenarios.ts';

const BUDGET = Number(process.env.BENCH_BUDGET_MIB ?? 128) * MiB;
const LIMIT_MIB = (1.25 * BUDGET) / MiB + 250;
const SETTINGS = {
  CACHE_MAX_SIZE_BYTES: String(BUDGET),
  CACHE_LOCAL_SIZE_BYTES: String(BUDGET),
};
const CONTAINER_MIB = 400;
const SOAK_MINUTES = Number(process.env.BENCH_SOAK_MINUTES ?? 10);

const origin = await startScript('origin');

/** Runs a load on `serve` alone, and on a front end with a node. */
async function peaks(load: (cache: Server) => Promise<unknown>, extra = {}): Promise<string> {
  const found: number[] = [];
  for (const nodes of [0, 1]) {
    await using(startCache(origin.url, nodes, { ...SETTINGS, ...extra }), async (cache) => {
      await load(cache);
      found.push(...cache.processes.map((child) => residentMiB(child, 'VmHWM')));
    });
  }
  if (Math.max(...found) > LIMIT_MIB) process.exitCode = 1;
  return `alone ${found[0]}, front end ${found[1]}, node ${found[2]} MiB; the limit is ${LIMIT_MIB}`;
}

/**
 * Runs a load with no budget given, in processes that are told that their container has 400 MiB. Memory that processes
 * share counts once, as it does in a container.
 */
async function inContainer(load: (cache: Server) => Promise<unknown>): Promise<string> {
  const limit = `process.constrainedMemory=()=>${CONTAINER_MIB * MiB}`;
  const NODE_OPTIONS = `--import=data:text/javascript,${limit} --max-old-space-size=${CONTAINER_MIB / 2}`;
  const found = [];
  for (const WORKER_THREADS of ['1', '2']) {
    const peak = await using(startCache(origin.url, 0, { NODE_OPTIONS, WORKER_THREADS }), async (cache) => {
      let most = 0;
      const sampler = setInterval(() => {
        most = Math.max(most, sharedOnceMiB(cache));
      }, 50);
      await load(cache).finally(() => clearInterval(sampler));
      return most;
    });
    if (peak > CONTAINER_MIB) process.exitCode = 1;
    found.push(peak);
  }
  return `one process ${found[0]}, two workers ${found[1]} MiB; the limit is ${CONTAINER_MIB}`;
}

async function read({ url }: Server, size: number, id: string | number, range?: string): Promise<void> {
  const { status, bytes } = await send(url, `/bench/${size}/${id}`, range ? { headers: { range } } : {});
  check(range ? status === 206 : status === 200 && bytes === size, `a whole answer, not ${status} with ${bytes} bytes`);
}

/** Reads new objects until ten times the budget has gone through, by the cache's own account of what one weighs. */
async function churn(cache: Server, size: number, range?: string): Promise<void> {
  await read(cache, size, 'first', range);
  const weight = await totalOf(cache.url, 'sizeBytes');
  await inParallel(Math.ceil((10 * BUDGET) / weight), 32, (id) => read(cache, size, id, range));
}

/** Takes the headers and then nothing, for a while, and hangs up. */
async function stall({ url }: Server, id: string, ms: number, size = 8 * MiB, headers = {}): Promise<void> {
  const response = await open(url, `/bench/${size}/${id}`, { headers });
  await setTimeout(ms);
  response.destroy();
}

/** A full cache, and then at once: stalled readers of hits, of misses and of the store, and cold large downloads. */
async function everything(cache: Server): Promise<void> {
  await churn(cache, 5 * MiB);
  for (let round = 0; round < 3; round++) await inParallel(4, 4, (id) => read(cache, 10 * MiB, id));
  await Promise.all([
    inParallel(400, 200, (id) => stall(cache, String(id % 4), 5000, 10 * MiB)),
    inParallel(400, 200, (id) => stall(cache, String(id), 5000, 64 * MiB)),
    inParallel(400, 200, (id) => stall(cache, String(id), 5000, 64 * MiB, { 'cache-control': 'no-store' })),
    inParallel(16, 4, (id) => read(cache, 256 * MiB, id)),
    inParallel(20_000, 8, (id) => read(cache, 20 * KiB, id)),
  ]);
}

/** Small objects leave holes in the allocator's memory that are too small for the blocks that replace them. */
async function shift(cache: Server): Promise<void> {
  await inParallel(BUDGET / (3 * KiB), 32, (id) => read(cache, 4 * KiB, id));
  await inParallel((10 * BUDGET) / (5 * MiB), 32, (id) => read(cache, 5 * MiB, id));
}

/** The same as `everything`, and then slow readers of hits get their blocks from the disk. */
async function withDisk(): Promise<string> {
  const CACHE_DISK_DIR = mkdtempSync(`${tmpdir()}/bench-`);
  const load = async (cache: Server): Promise<void> => {
    await everything(cache);
    await inParallel(600, 600, (id) => stall(cache, String(id % 250), 5000, 5 * MiB));
  };
  return peaks(load, { CACHE_DISK_DIR, CACHE_DISK_SIZE_BYTES: '8GiB' }).finally(() =>
    rmSync(CACHE_DISK_DIR, { recursive: true }),
  );
}

async function upload({ url }: Server, size: number): Promise<void> {
  const path = '/bench/0/upload';
  const request = http.request(url + path, {
    method: 'PUT',
    headers: sign('PUT', path, { 'content-length': String(size) }),
  });
  const status = new Promise((resolve) => request.on('response', (response) => resolve(response.resume().statusCode)));
  await pipeline(Array(size / MiB).fill(Buffer.alloc(MiB)), request);
  check((await status) === 200, 'the upload to succeed');
}

async function mixedRequest(cache: Server, id: number): Promise<void> {
  const [dice, hot] = [Math.random(), Math.floor(Math.random() * 500)];
  if (dice < 0.7) await read(cache, 4 * KiB, hot);
  else if (dice < 0.85) await read(cache, 16 * KiB, id);
  else if (dice < 0.9) await put(cache.url, `/bench/${4 * KiB}/${hot}`, Buffer.alloc(4 * KiB));
  else if (dice < 0.95) await read(cache, 64 * MiB, hot % 20, `bytes=${hot * 100 * KiB}-${(hot + 1) * 100 * KiB}`);
  else if (dice < 0.99) await read(cache, 2 * MiB, hot);
  else await stall(cache, String(hot), 200);
}

/** Has each process say, on SIGUSR2, what is left after a full collection. */
const CENSUS = `import { writeFileSync } from 'node:fs'; import { tmpdir } from 'node:os';
  process.on('SIGUSR2', () => { gc(); writeFileSync(tmpdir() + '/census-' + process.pid, 'heap ' +
    (process.memoryUsage().heapUsed / 2 ** 20).toFixed(1) + ' MiB, ' +
    process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length + ' timers'); });`;

async function soak(): Promise<string> {
  const NODE_OPTIONS = `--expose-gc --import="data:text/javascript,${encodeURIComponent(CENSUS)}"`;
  return using(startCache(origin.url, 1, { ...SETTINGS, NODE_OPTIONS }), async (cache) => {
    const lines = [];
    let requests = 0;
    for (let fifth = 1; fifth <= 5; fifth++) {
      const end = Date.now() + (SOAK_MINUTES * 60_000) / 5;
      await inParallel(32, 32, async () => {
        while (Date.now() < end) await mixedRequest(cache, requests++);
      });
      // Idle connections close meanwhile.
      await setTimeout(6000);
      for (const child of cache.processes) child.kill('SIGUSR2');
      await setTimeout(1000);
      const states = cache.processes.map((child) => {
        const file = `${tmpdir()}/census-${child.pid}`;
        const census = readFileSync(file, 'utf8');
        rmSync(file);
        return `RSS ${residentMiB(child, 'VmRSS')} (peak ${residentMiB(child, 'VmHWM')}), ${census}, ${readdirSync(`/proc/${child.pid}/fd`).length} files`;
      });
      lines.push(`after ${requests} requests: front end ${states[0]}; node ${states[1]}`);
    }
    return lines.join('\n');
  });
}

const scenarios = {
  tiny: (): Promise<string> => peaks((cache) => churn(cache, 100)),
  small: (): Promise<string> => peaks((cache) => churn(cache, 20 * KiB)),
  large: (): Promise<string> => peaks((cache) => churn(cache, 5 * MiB)),
  ranges: (): Promise<string> => peaks((cache) => churn(cache, GiB, 'bytes=100-199')),
  stampede: (): Promise<string> => peaks((cache) => inParallel(500, 500, (id) => read(cache, 8 * MiB, id))),
  stalled: (): Promise<string> => peaks((cache) => inParallel(1000, 500, (id) => stall(cache, String(id), 5000))),
  crowd: (): Promise<string> =>
    peaks(async (cache) => {
      await churn(cache, 5 * MiB);
      await inParallel(2000, 2000, (id) => stall(cache, String(id % 4), 5000, 64 * MiB));
    }),
  everything: (): Promise<string> => peaks(everything),
  disk: withDisk,
  shift: (): Promise<string> => peaks(shift),
  container: (): Promise<string> => inContainer(everything),
  huge: (): Promise<string> => peaks((cache) => Promise.all([read(cache, 2 * GiB, 0), upload(cache, 2 * GiB)])),
};
await runScenarios({ ...scenarios, soak }, Object.keys(scenarios));
