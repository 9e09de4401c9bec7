// What the paths other than a plain hit cost. Name scenarios to run only those.
import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { promisify } from 'node:util';
import { startFrontEnd } from '../cli/servers/front-end.ts';
import { streamingHandler } from '../lambda/function-url.ts';
import { KiB, MiB, NO_BYTES } from '../lib/bytes.ts';
import { createContext } from '../lib/context.ts';
import { loadSettings } from '../lib/settings/settings.ts';
import { sandboxRuntime, toEvent } from '../sandbox/function-url.ts';
import { type Server, startCache, startScript, stop, using } from './rig/processes.ts';
import { cephBucket, check, inParallel, median, put, send, sign, type Timed } from './rig/requests.ts';
import { runScenarios } from './rig/scenarios.ts';
import { wrk } from './rig/wrk.ts';

const ROUNDS = 5;
const WARM_UP_MISSES = 5000;
const SHAPES = { 'serve alone': 0, 'with one node': 1 };
const NO_COPIES = { CACHE_LOCAL_SIZE_BYTES: '0' };
const LARGE = 256 * MiB;

const { ceph, bucket } = await cephBucket();
const origin = await startScript('origin');
const madeUp = (size: number, count: number, stem = ''): string[] =>
  Array.from({ length: count }, (_, i) => `/bench/${size}/${stem}${i}`);
const warm = ({ url }: Server, paths: string[]): Promise<void> =>
  inParallel(paths.length, 8, (i) => send(url, paths[i] as string));

/** The median of each way of doing a thing, over rounds that take turns. */
async function interleaved(rounds: number, ...ways: ((round: number) => Promise<number>)[]): Promise<number[]> {
  const results = ways.map((): number[] => []);
  for (let round = 0; round < rounds; round++)
    for (const [i, way] of ways.entries()) results[i]?.push(await way(round));
  return results.map(median);
}

async function forEachShape(work: (server: Server) => Promise<string>): Promise<string> {
  const lines = [];
  for (const [name, nodes] of Object.entries(SHAPES))
    lines.push(`${name}: ${await using(startCache(ceph, nodes), work)}`);
  return lines.join('\n');
}

/** MiB/s of one transfer of the large object, by curl, which takes less of the processor than Node would. */
async function transfer(url: string, path: string, upload?: string): Promise<number> {
  const headers = Object.entries(sign(upload ? 'PUT' : 'GET', path)).flatMap(([name, value]) => [
    '-H',
    `${name}: ${value}`,
  ]);
  const report = `%{time_total} %{size_${upload ? 'upload' : 'download'}}`;
  const args = [
    '-sSf',
    '--noproxy',
    '*',
    '-o',
    '/dev/null',
    '-w',
    report,
    ...headers,
    ...(upload ? ['-T', upload] : []),
    url + path,
  ];
  const [seconds = 0, bytes] = (await promisify(execFile)('curl', args)).stdout.split(' ').map(Number);
  check(bytes === LARGE, 'the whole object');
  return LARGE / MiB / seconds;
}

async function missOf(url: string, path: string): Promise<Timed> {
  const answer = await send(url, path);
  check(answer.status === 200 && answer.cache !== 'HIT', `a miss for ${path}`);
  return answer;
}

await runScenarios({
  grpc: () =>
    using(startCache(origin.url, 1, NO_COPIES), async (cache) => {
      const paths = madeUp(MiB, 64);
      await warm(cache, paths).then(() => wrk(cache.url, paths, 1));
      const [speed = 0] = await interleaved(ROUNDS, async () => (await wrk(cache.url, paths, 3)).perSecond);
      return `1 MiB hits with no copies in the front end: ${speed.toFixed(0)} MiB/s`;
    }),

  mixed: () =>
    using(startCache(origin.url, 1, NO_COPIES), async (cache) => {
      const [small, large] = [madeUp(4 * KiB, 2000), madeUp(MiB, 64)];
      await warm(cache, [...small, ...large]).then(() => wrk(cache.url, small, 2));
      const lines = [];
      for (const connections of [0, 1, 4]) {
        const speeds: number[] = [];
        const [p99 = 0] = await interleaved(ROUNDS, async (round) => {
          const [hits, bulk] = await Promise.all([
            wrk(cache.url, small, 2, 4),
            connections > 0 ? wrk(cache.url, large, 2, connections) : undefined,
            wrk(cache.url, madeUp(4 * KiB, 2000, `slow${connections}-${round}-`), 2, 16),
          ]);
          speeds.push(bulk?.perSecond ?? 0);
          return hits.p99Ms;
        });
        lines.push(
          `p99 of 4 KiB hits beside slow misses and ${connections} large readers (${median(speeds).toFixed(0)} MiB/s): ${p99} ms`,
        );
      }
      return lines.join('\n');
    }),

  lambda: () =>
    using(startCache(origin.url, 1), async ({ env = {} }) => {
      const settings = loadSettings(env, 'front-end');
      const { gateway, flush } = await startFrontEnd(settings, createContext(settings));
      const handler = streamingHandler((request) => gateway.handle(request), sandboxRuntime, flush);
      const times: number[] = [];
      for (const path of Array<string[]>(30)
        .fill(madeUp(4 * KiB, 100))
        .flat()) {
        const event = toEvent({ method: 'GET', path, query: '', headers: sign('GET', path) }, NO_BYTES);
        const stream = new PassThrough();
        const [body, began] = [stream.toArray(), performance.now()];
        await handler(event, stream);
        times.push(performance.now() - began);
        check(Buffer.concat(await body).length === 4 * KiB, 'the object');
      }
      return `a warm 4 KiB hit through the handler and a node, one at a time: ${median(times.slice(1000)).toFixed(2)} ms`;
    }),

  async miss(): Promise<string> {
    const paths = Array.from({ length: 1100 }, (_, i) => `${bucket}/small/${i}`);
    await inParallel(paths.length, 8, (i) => put(ceph, paths[i] as string, randomBytes(4 * KiB)));
    for (let i = 0; i < ROUNDS; i++) await put(ceph, `${bucket}/medium/${i}`, randomBytes(8 * MiB));
    return forEachShape(async ({ url }) => {
      // So that the compiler has seen the path.
      const refresh = { headers: { 'cache-control': 'no-cache' } };
      await inParallel(WARM_UP_MISSES, 16, (i) => send(url, paths[i % 100] as string, refresh));
      const timeOf = (via: string) => async (i: number) => (await missOf(via, paths[100 + i] as string)).ms;
      const [direct = 0, cached = 0] = await interleaved(paths.length - 100, timeOf(ceph), timeOf(url));
      const large: Timed[] = [];
      for (let i = 0; i < ROUNDS; i++) large.push(await missOf(url, `${bucket}/medium/${i}`));
      const [first, last] = [median(large.map(({ firstByteMs }) => firstByteMs)), median(large.map(({ ms }) => ms))];
      return `a 4 KiB miss adds ${(cached - direct).toFixed(2)} ms to ${direct.toFixed(2)}; of 8 MiB, the first byte comes after ${first.toFixed(0)} ms and the last after ${last.toFixed(0)}`;
    });
  },

  async uncached(): Promise<string> {
    const folder = mkdtempSync(join(tmpdir(), 'bench-'));
    const [file, path] = [join(folder, 'large'), `${bucket}/uncached`];
    writeFileSync(file, randomBytes(LARGE));
    return forEachShape(async ({ url }) => {
      const compare = async (upload?: string): Promise<string> => {
        const [direct = 0, through = 0] = await interleaved(
          ROUNDS,
          () => transfer(ceph, path, upload),
          () => transfer(url, path, upload),
        );
        return `${(through / direct).toFixed(2)} of ${direct.toFixed(0)} MiB/s`;
      };
      return `256 MiB up at ${await compare(file)}, down at ${await compare()}`;
    }).finally(() => rmSync(folder, { recursive: true }));
  },

  async distant(): Promise<string> {
    const lines = [];
    for (const windowBytes of [4 * MiB, LARGE]) {
      const far = await startScript('distance', Number(new URL(origin.url).port), 30, windowBytes);
      const cache = await startCache(far.url, 3, { CACHE_MAX_OBJECT_SIZE_BYTES: '1GiB' });
      const cold = (url: string) => (round: number) => transfer(url, `/bench/${LARGE}/${round}`);
      const [direct = 0, through = 0, again = 0] = await interleaved(
        ROUNDS,
        cold(far.url),
        cold(cache.url),
        cold(cache.url),
      );
      await Promise.all([far, cache].map(stop));
      const link = windowBytes < LARGE ? 'a 4 MiB TCP window' : 'no window';
      lines.push(
        `256 MiB from 30 ms away with ${link}: direct ${direct.toFixed(0)}, cold through three nodes ${through.toFixed(0)}, warm ${again.toFixed(0)} MiB/s`,
      );
    }
    return lines.join('\n');
  },

  async workers(): Promise<string> {
    const paths = madeUp(4 * KiB, 2000);
    const caches = await Promise.all(['1', '2'].map((WORKER_THREADS) => startCache(origin.url, 0, { WORKER_THREADS })));
    for (const cache of caches) await warm(cache, paths).then(() => wrk(cache.url, paths, 2));
    const [one = 0, two = 0] = await interleaved(
      ROUNDS,
      ...caches.map(
        ({ url }) =>
          async () =>
            (await wrk(url, paths, 2)).perSecond,
      ),
    );
    await Promise.all(caches.map(stop));
    return `4 KiB hits with WORKER_THREADS=2: ${(two / one).toFixed(2)} of one process's ${one.toFixed(0)} a second`;
  },
});
