// What FLEET_TLS costs hits that cross to a node, and a Lambda's cold start. Name scenarios to run only those.
import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { promisify } from 'node:util';
import { KiB, MiB, NO_BYTES } from '../lib/memory/bytes.ts';
import { toEvent } from '../sandbox/function-url.ts';
import { cpuSeconds, type Server, startCache, startScript, stop } from './rig/processes.ts';
import { check, inParallel, send, sign } from './rig/requests.ts';
import { measure, noise } from './rig/rounds.ts';
import { runScenarios } from './rig/scenarios.ts';
import { wrk } from './rig/wrk.ts';

const COLD_START = `
  globalThis.awslambda = { streamifyResponse: (handler) => handler };
  const began = performance.now();
  const { buffered } = await import('./dist/lambda/function-url.mjs');
  const { headers } = await buffered(JSON.parse(process.argv[1]));
  console.log(JSON.stringify({ ms: performance.now() - began, cache: headers['x-cache'] }));
  process.exit();`;

const origin = await startScript('origin');
const FLEET_TOKEN = randomBytes(20).toString('hex');

/** Runs `work` on a front end with one node in clear text, and on another such pair with TLS. Both have the objects. */
async function withBoth(
  paths: string[],
  settings: Record<string, string>,
  work: (clear: Server, secure: Server) => Promise<string>,
): Promise<string> {
  const start = (FLEET_TLS: string): Promise<Server> =>
    startCache(origin.url, 1, { FLEET_TOKEN, FLEET_TLS, ...settings });
  const both = await Promise.all([start('off'), start('require')]);
  for (const { url } of both) await inParallel(paths.length, 8, (i) => send(url, paths[i] as string));
  return work(...both).finally(() => Promise.all(both.map(stop)));
}

function hits(size: number, count: number, settings = {}): Promise<string> {
  const paths = Array.from({ length: count }, (_, i) => `/bench/${size}/${i}`);
  const load = async (server: Server): Promise<{ rate: number; cpu: number }> => {
    const before = cpuSeconds(server);
    const { perSecond: rate } = await wrk(server.url, paths, 1);
    return { rate, cpu: (1e6 * (cpuSeconds(server) - before)) / rate };
  };
  return withBoth(paths, settings, async (clear, secure) => {
    for (const server of [clear, secure, clear, secure]) await load(server);
    const found = await measure(async () => {
      const [without, withTls] = [await load(clear), await load(secure)];
      return { ...without, share: withTls.rate / without.rate, cpuWithTls: withTls.cpu };
    });
    check((await send(secure.url, paths[0] as string)).cache === 'HIT', 'hits over TLS');
    return `${size / KiB} KiB: ${found.share.toFixed(2)} of ${found.rate.toFixed(0)} hits a second, for ${found.cpuWithTls.toFixed(0)} µs of CPU against ${found.cpu.toFixed(0)} ${noise(found)}`;
  });
}

function coldStart(): Promise<string> {
  const path = `/bench/${4 * KiB}/cold`;
  const event = JSON.stringify(toEvent({ method: 'GET', path, query: '', headers: sign('GET', path) }, NO_BYTES));
  const timeOf = async ({ env }: Server): Promise<number> => {
    const args = ['--input-type=module', '-e', COLD_START, event];
    const { ms, cache } = JSON.parse((await promisify(execFile)(process.execPath, args, { env })).stdout);
    check(cache === 'HIT', 'a hit');
    return ms;
  };
  return withBoth([path], {}, async (clear, secure) => {
    const found = await measure(async () => {
      const without = await timeOf(clear);
      return { without, added: (await timeOf(secure)) - without };
    });
    return `loading the handler and its first hit: TLS adds ${found.added.toFixed(0)} ms to ${found.without.toFixed(0)} ${noise(found)}`;
  });
}

const NO_COPIES = { CACHE_LOCAL_SIZE_BYTES: '0' };
await runScenarios({
  small: () => hits(4 * KiB, 2000),
  'no-copies': async () => `${await hits(4 * KiB, 2000, NO_COPIES)}\n${await hits(MiB, 64, NO_COPIES)}`,
  'cold-start': coldStart,
});
