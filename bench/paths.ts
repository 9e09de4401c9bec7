// What the paths other than a plain hit cost. Name scenarios to run only those.
import { randomBytes, randomUUID } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { setTimeout } from 'node:timers/promises';
import { startFrontEnd } from '../cli/servers/front-end.ts';
import { streamingHandler } from '../lambda/function-url.ts';
import { GiB, KiB, MiB, NO_BYTES } from '../lib/memory/bytes.ts';
import { loadSettings } from '../lib/settings/settings.ts';
import { createContext } from '../lib/wiring/context.ts';
import { sandboxRuntime, toEvent } from '../sandbox/function-url.ts';
import { transfer } from './rig/curl.ts';
import { startNginx } from './rig/nginx.ts';
import { cpuSeconds, type Server, startCache, startScript, stop, using } from './rig/processes.ts';
import { cephBucket, check, inParallel, median, put, send, sign, type Timed, totalOf } from './rig/requests.ts';
import { measure, noise } from './rig/rounds.ts';
import { runScenarios } from './rig/scenarios.ts';
import { wrk } from './rig/wrk.ts';

/** V8 optimises a function after some thousands of calls, and until then its compiler competes for the cores. */
const WARM_UP_REQUESTS = 5000;
const MISSES_PER_ROUND = 200;
const SHAPES = { 'serve alone': 0, 'with one node': 1 };
const NO_COPIES = { CACHE_LOCAL_SIZE_BYTES: '0' };
const LARGE = 256 * MiB;

const { ceph, bucket } = await cephBucket();
const origin = await startScript('origin');
const madeUp = (size: number, count: number, stem = ''): string[] =>
  Array.from({ length: count }, (_, i) => `/bench/${size}/${stem}${i}`);
const [SMALL_HITS, LARGE_HITS] = [madeUp(4 * KiB, 2000), madeUp(MiB, 64)];
const warm = ({ url }: Server, paths: string[]): Promise<void> =>
  inParallel(WARM_UP_REQUESTS, 8, (i) => send(url, paths[i % paths.length] as string));

async function forEachShape(work: (server: Server) => Promise<string>, settings = {}): Promise<string> {
  const lines = [];
  for (const [name, nodes] of Object.entries(SHAPES))
    lines.push(`${name}: ${await using(startCache(ceph, nodes, settings), work)}`);
  return lines.join('\n');
}

async function missOf(url: string, path: string): Promise<Timed> {
  const answer = await send(url, path);
  check(answer.status === 200 && answer.cache !== 'HIT', `a miss for ${path}`);
  return answer;
}

async function putObjects(stem: string, count: number, size: number): Promise<string[]> {
  const paths = Array.from({ length: count }, (_, i) => `${bucket}/${stem}/${i}`);
  await inParallel(count, 8, (i) => put(ceph, paths[i] as string, randomBytes(size)));
  return paths;
}

async function withFile<T>(size: number, work: (file: string) => Promise<T>): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), 'bench-'));
  writeFileSync(join(folder, 'large'), randomBytes(size));
  return work(join(folder, 'large')).finally(() => rmSync(folder, { recursive: true }));
}

/** The other loads start earlier and end later, so that their own start is not measured. */
async function hitsBeside({ url }: Server, largeReaders: number): Promise<{ p99: number; speed: number }> {
  const others = Promise.all([
    largeReaders > 0 ? wrk(url, LARGE_HITS, 3, largeReaders) : undefined,
    wrk(url, madeUp(4 * KiB, 2000, `slow-${randomUUID()}-`), 3, 16),
  ]);
  await setTimeout(500);
  const { p99Ms } = await wrk(url, SMALL_HITS, 2, 4);
  const [large] = await others;
  return { p99: p99Ms, speed: large?.perSecond ?? 0 };
}

await runScenarios({
  grpc: () =>
    using(startCache(origin.url, 1, NO_COPIES), async (cache) => {
      await warm(cache, LARGE_HITS);
      const found = await measure(async () => {
        const before = cpuSeconds(cache);
        const { perSecond, requests } = await wrk(cache.url, LARGE_HITS, 2);
        return { perSecond, cpuMs: (1000 * (cpuSeconds(cache) - before)) / requests };
      });
      return `1 MiB hits with no copies in the front end: ${found.perSecond.toFixed(0)} MiB/s, ${found.cpuMs.toFixed(1)} ms of CPU each ${noise(found)}`;
    }),

  async mixed(): Promise<string> {
    const [cache, nginx] = await Promise.all([startCache(origin.url, 1, NO_COPIES), startNginx(origin.url)]);
    await warm(cache, madeUp(4 * KiB, WARM_UP_REQUESTS, 'once'));
    for (const server of [cache, nginx]) for (const paths of [SMALL_HITS, LARGE_HITS]) await warm(server, paths);
    const lines = [];
    for (const readers of [0, 1, 4]) {
      const found = await measure(async () => ({
        ...(await hitsBeside(cache, readers)),
        nginx: (await hitsBeside(nginx, readers)).p99,
      }));
      lines.push(
        `p99 of 4 KiB hits beside slow misses and ${readers} large readers (${found.speed.toFixed(0)} MiB/s): ${found.p99.toFixed(1)} ms, nginx ${found.nginx.toFixed(1)} ${noise(found)}`,
      );
    }
    await Promise.all([cache, nginx].map(stop));
    return lines.join('\n');
  },

  async hedge(): Promise<string> {
    const lines = [];
    const requests = async (): Promise<number> =>
      Number((await send(origin.url, '/erratic-requests', { keepBody: true })).body);
    for (const UPSTREAM_HEDGE_RATIO of ['0', '0.05']) {
      const [paths, times, before] = [madeUp(4 * KiB, 3000, 'erratic'), [] as number[], await requests()];
      await using(startCache(origin.url, 1, { UPSTREAM_HEDGE_RATIO }), ({ url }) =>
        inParallel(paths.length, 16, async (i) => times.push((await missOf(url, paths[i] as string)).ms)),
      );
      const p99 = times.sort((a, b) => a - b)[Math.floor(0.99 * times.length)] ?? Number.NaN;
      const added = (100 * ((await requests()) - before - paths.length)) / paths.length;
      lines.push(
        `with a ratio of ${UPSTREAM_HEDGE_RATIO}, the p99 of misses is ${p99.toFixed(0)} ms, for ${added.toFixed(1)}% more requests`,
      );
    }
    return lines.join('\n');
  },

  hung: () =>
    using(startCache(origin.url, 1), async (cache) => {
      await warm(cache, SMALL_HITS).then(() => wrk(cache.url, SMALL_HITS, 2));
      const found = await measure(async () => {
        const usual = (await wrk(cache.url, SMALL_HITS, 2)).perSecond;
        const leaving = new AbortController();
        setMaxListeners(0, leaving.signal);
        const misses = madeUp(4 * KiB, 1200, 'hung').map((path) =>
          send(cache.url, path, { signal: leaving.signal }).catch(() => {}),
        );
        await setTimeout(1500);
        const share = (await wrk(cache.url, SMALL_HITS, 2)).perSecond / usual;
        leaving.abort();
        await Promise.all([...misses, setTimeout(500)]);
        return { usual, share };
      });
      return `4 KiB hits beside 1,200 clients of hung objects: ${found.share.toFixed(2)} of ${found.usual.toFixed(0)} a second ${noise(found)}`;
    }),

  lambda: () =>
    using(startCache(origin.url, 1), async ({ env = {} }) => {
      const settings = loadSettings(env, 'front-end');
      const { gateway, flush } = await startFrontEnd(settings, createContext(settings));
      const handler = streamingHandler((request) => gateway.handle(request), sandboxRuntime, flush);
      const timeOf = async (path: string): Promise<number> => {
        const event = toEvent({ method: 'GET', path, query: '', headers: sign('GET', path) }, NO_BYTES);
        const stream = new PassThrough();
        const [body, began] = [stream.toArray(), performance.now()];
        await handler(event, stream);
        const ms = performance.now() - began;
        check(Buffer.concat(await body).length === 4 * KiB, 'the object');
        return ms;
      };
      const round = async (): Promise<{ ms: number }> => {
        const times: number[] = [];
        for (const path of SMALL_HITS) times.push(await timeOf(path));
        return { ms: median(times) };
      };
      await round();
      const found = await measure(round);
      return `a warm 4 KiB hit through the handler and a node, one at a time: ${found.ms.toFixed(2)} ms ${noise(found)}`;
    }),

  miss: () =>
    forEachShape(async ({ url }) => {
      const [few, refresh] = [await putObjects('few', 100, 4 * KiB), { headers: { 'cache-control': 'no-cache' } }];
      await inParallel(WARM_UP_REQUESTS, 16, (i) => send(url, few[i % few.length] as string, refresh));
      const found = await measure(async (round) => {
        const [direct, through]: [number[], number[]] = [[], []];
        for (const path of await putObjects(`small-${round}`, MISSES_PER_ROUND, 4 * KiB)) {
          direct.push((await missOf(ceph, path)).ms);
          through.push((await missOf(url, path)).ms);
        }
        return { direct: median(direct), added: median(through) - median(direct) };
      });
      return `a 4 KiB miss adds ${found.added.toFixed(2)} ms to ${found.direct.toFixed(2)} ${noise(found)}`;
    }),

  'first-byte': () =>
    forEachShape(async ({ url }) => {
      for (const path of await putObjects('warm-up', 20, 8 * MiB)) await missOf(url, path);
      const found = await measure(async (round) => {
        const [path = ''] = await putObjects(`medium-${round}`, 1, 8 * MiB);
        const { firstByteMs, ms } = await missOf(url, path);
        return { firstByteMs, ms };
      });
      return `of an 8 MiB miss, the first byte comes after ${found.firstByteMs.toFixed(0)} ms and the last after ${found.ms.toFixed(0)} ${noise(found)}`;
    }),

  async upload(): Promise<string> {
    return withFile(LARGE, (file) =>
      forEachShape(async ({ url }) => {
        const found = await measure(async () => {
          const direct = await transfer(ceph, `${bucket}/upload`, LARGE, file);
          return { direct, share: (await transfer(url, `${bucket}/upload`, LARGE, file)) / direct };
        });
        return `256 MiB up at ${found.share.toFixed(2)} of ${found.direct.toFixed(0)} MiB/s ${noise(found)}`;
      }),
    );
  },

  async cold(): Promise<string> {
    const path = `${bucket}/cold`;
    await withFile(GiB, (file) => transfer(ceph, path, GiB, file));
    return forEachShape(async ({ url }) => {
      const found = await measure(async () => {
        const direct = await transfer(ceph, path, GiB);
        await send(url, '/_cache/purge', { method: 'POST', query: `name=${encodeURIComponent(path.slice(1))}` });
        return { direct, share: (await transfer(url, path, GiB)) / direct };
      });
      check((await totalOf(url, 'bytesFromCache')) === 0, 'every read to be cold');
      return `a cold 1 GiB read at ${found.share.toFixed(2)} of ${found.direct.toFixed(0)} MiB/s ${noise(found)}`;
    }, NO_COPIES);
  },

  async distant(): Promise<string> {
    const lines = [];
    for (const windowBytes of [4 * MiB, LARGE]) {
      const far = await startScript('distance', Number(new URL(origin.url).port), 30, windowBytes);
      const cache = await startCache(far.url, 3);
      const read = ({ url }: Server, id: number | string): Promise<number> =>
        transfer(url, `/bench/${LARGE}/${id}`, LARGE);
      for (let i = 0; i < 4; i++) await read(cache, `warm-up-${i}`);
      const found = await measure(async (round) => {
        const [direct, cold, cached] = [await read(far, round), await read(cache, round), await read(cache, round)];
        return { direct, cold: cold / direct, cached: cached / direct };
      });
      await Promise.all([far, cache].map(stop));
      const link = windowBytes < LARGE ? 'a 4 MiB TCP window' : 'no window';
      lines.push(
        `256 MiB from 30 ms away with ${link}, through three nodes: cold ${found.cold.toFixed(2)} and cached ${found.cached.toFixed(2)} of ${found.direct.toFixed(0)} MiB/s ${noise(found)}`,
      );
    }
    return lines.join('\n');
  },

  async workers(): Promise<string> {
    const [one, two] = await Promise.all([
      startCache(origin.url, 0),
      startCache(origin.url, 0, { WORKER_THREADS: '2' }),
    ]);
    const load = async (cache: Server): Promise<{ rate: number; cpu: number }> => {
      const before = cpuSeconds(cache);
      const { perSecond, requests } = await wrk(cache.url, SMALL_HITS, 2);
      return { rate: perSecond, cpu: (cpuSeconds(cache) - before) / requests };
    };
    for (const cache of [one, two]) await warm(cache, SMALL_HITS).then(() => load(cache));
    const found = await measure(async () => {
      const [alone, both] = [await load(one), await load(two)];
      return { alone: alone.rate, share: both.rate / alone.rate, cpu: both.cpu / alone.cpu };
    });
    await Promise.all([one, two].map(stop));
    return `4 KiB hits with WORKER_THREADS=2: ${found.share.toFixed(2)} of one process's ${found.alone.toFixed(0)} a second, for ${found.cpu.toFixed(2)} times the CPU each ${noise(found)}`;
  },
});
