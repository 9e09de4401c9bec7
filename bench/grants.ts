// What grants save the nodes, and what they cost a write. Name scenarios to run only those.
import type { ChildProcess } from 'node:child_process';
import { seededRandom, zipfSampler } from '../cli/sim/random.ts';
import { KiB } from '../lib/memory/bytes.ts';
import { freePort } from '../lib/net/address.ts';
import { cpuSeconds, launch, type Server, startCache, startScript, stop, using } from './rig/processes.ts';
import { check, inParallel, median, send } from './rig/requests.ts';
import { measure, noise } from './rig/rounds.ts';
import { runScenarios } from './rig/scenarios.ts';
import { wrk } from './rig/wrk.ts';

const origin = await startScript('origin');
const pathOf = (id: number): string => `/bench/${4 * KiB}/${id}`;

/** The node's CPU as a share of the front end's, at a low rate and at the highest. */
function shareOfNode(paths: string[]): Promise<string> {
  return using(startCache(origin.url, 1), async (cache) => {
    const [frontEnd, node] = cache.processes.map((it): Server => ({ ...cache, processes: [it] })) as [Server, Server];
    await inParallel(paths.length, 16, (i) => send(cache.url, paths[i] as string));
    await wrk(cache.url, paths, 3);
    const lines = [];
    for (const connections of [1, 32]) {
      const found = await measure(async () => {
        const before = [cpuSeconds(frontEnd), cpuSeconds(node)] as const;
        const { perSecond } = await wrk(cache.url, paths, 2, connections);
        return { perSecond, share: (cpuSeconds(node) - before[1]) / (cpuSeconds(frontEnd) - before[0]) };
      });
      lines.push(`${found.perSecond.toFixed(0)} hits a second: ${found.share.toFixed(3)} ${noise(found)}`);
    }
    return lines.join('\n');
  });
}

/** A second front end reads the object before each write, so that it has a grant or, without grants, only a copy. */
function writes(FLEET_GRANTS: string): Promise<{ wellMs: number; frozenMs: number }> {
  return using(startCache(origin.url, 1), async ({ url, env }) => {
    const port = await freePort();
    const settings = { ...env, FLEET_GRANTS, LISTEN_ADDR: `127.0.0.1:${port}` };
    const child: ChildProcess = await launch(process.execPath, ['dist/cli.js', 'serve'], settings, port);
    const reader = { url: `http://127.0.0.1:${port}`, processes: [child] };
    const timeWrite = async (freezes: boolean): Promise<number> => {
      for (let reads = 0; reads < 4; reads++) await send(reader.url, pathOf(0));
      if (freezes) child.kill('SIGSTOP');
      const { status, ms } = await send(url, pathOf(0), { method: 'PUT', body: Buffer.alloc(KiB) });
      child.kill('SIGCONT');
      check(status === 200, 'the write to succeed');
      return ms;
    };
    const times: Record<'well' | 'frozen', number[]> = { well: [], frozen: [] };
    for (let i = 0; i < 1000; i++) times.well.push(await timeWrite(false));
    for (let i = 0; i < 3; i++) times.frozen.push(await timeWrite(true));
    await stop(reader);
    return { wellMs: median(times.well.slice(500)), frozenMs: Math.max(...times.frozen) };
  });
}

await runScenarios({
  hot: () => shareOfNode(Array.from({ length: 100 }, (_, i) => pathOf(i))),
  skewed(): Promise<string> {
    const draw = zipfSampler(20_000, 0.9, seededRandom(1));
    return shareOfNode(Array.from({ length: 60_000 }, () => pathOf(draw())));
  },
  async write(): Promise<string> {
    const [without, under] = [await writes('false'), await writes('true')];
    const [well, frozen] = [under.wellMs - without.wellMs, under.frozenMs - without.wellMs];
    return `a grant adds ${well.toFixed(2)} ms to ${without.wellMs.toFixed(2)} ms, and up to ${frozen.toFixed(0)} ms if its front end is frozen`;
  },
});
