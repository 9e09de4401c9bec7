// Hits per second beside nginx's. Options: --seconds N, --sizes KiB,KiB, --chart FILE.svg
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { KiB, MiB } from '../lib/bytes.ts';
import type { FleetStats } from '../lib/fleet/operations.ts';
import { drawRatios, type Ratio } from './hits-chart.ts';
import { startNginx } from './rig/nginx.ts';
import { cpuSeconds, type Server, startCache, stop } from './rig/processes.ts';
import { cephBucket, check, inParallel, put, send } from './rig/requests.ts';
import { measure } from './rig/rounds.ts';
import { type Load, SIGNATURES, wrk } from './rig/wrk.ts';

/** Of each size. It fits a front end's default memory. */
const WORKING_SET_BYTES = 64 * MiB;

const { values: options } = parseArgs({
  options: {
    seconds: { type: 'string', default: '2' },
    sizes: { type: 'string', default: '4,64,1024' },
    chart: { type: 'string' },
  },
});

async function checkAnswers({ url }: Server, objects: Map<string, Buffer>, mustHit: boolean): Promise<void> {
  const entries = [...objects];
  await inParallel(entries.length, 8, async (i) => {
    const [path, body] = entries[i] as [string, Buffer];
    const answer = await send(url, path, { keepBody: true });
    check(
      answer.body.equals(body) && (!mustHit || answer.cache === 'HIT'),
      `the right bytes from the cache for ${url}${path}`,
    );
  });
}

async function countHits({ url }: Server): Promise<number> {
  const { nodes }: FleetStats = JSON.parse((await send(url, '/_cache/stats', { keepBody: true })).body.toString());
  return nodes.reduce((sum, node) => sum + ('stats' in node ? node.stats.hits : 0), 0);
}

async function load(name: string, server: Server, paths: string[], size: number): Promise<Load & { cpuUs: number }> {
  const hitsBefore = name === 'nginx' ? undefined : await countHits(server);
  const cpuBefore = cpuSeconds(server);
  const found = await wrk(server.url, paths, Number(options.seconds));
  const cpuUs = ((cpuSeconds(server) - cpuBefore) / found.requests) * 1e6;
  check(found.bytes >= found.requests * size, 'whole bodies');
  if (hitsBefore !== undefined)
    check((await countHits(server)) - hitsBefore >= found.requests * 0.999, 'nothing but hits');
  return { ...found, cpuUs };
}

const { ceph, bucket } = await cephBucket();
const rows: Record<string, string | number>[] = [];
const ratios: Ratio[] = [];
for (const size of options.sizes.split(',').map((kibibytes) => Number(kibibytes) * KiB)) {
  const label = size < MiB ? `${size / KiB} KiB` : `${size / MiB} MiB`;
  const count = Math.min(SIGNATURES, WORKING_SET_BYTES / size);
  const objects = new Map(
    Array.from({ length: count }, (_, i) => [`${bucket}/objects/${size}/${i}`, randomBytes(size)]),
  );
  const paths = [...objects.keys()];
  await inParallel(count, 8, (i) => put(ceph, paths[i] as string, objects.get(paths[i] as string)));

  const servers = Object.entries({
    nginx: await startNginx(ceph),
    'serve alone': await startCache(ceph, 0),
    'front end and one node': await startCache(ceph, 1),
  });
  for (const [, server] of servers) await checkAnswers(server, objects, false).then(() => wrk(server.url, paths, 2));
  const figures = await measure(async () => {
    const round: Record<string, number> = {};
    for (const [name, server] of servers) {
      const found = await load(name, server, paths, size);
      const ratio = found.perSecond / (round['nginx perSecond'] ?? found.perSecond);
      for (const [field, value] of Object.entries({ ...found, ratio })) round[`${name} ${field}`] = value;
    }
    return round;
  });
  for (const [name, server] of servers) {
    await checkAnswers(server, objects, true).then(() => stop(server));
    const middle = (field: keyof Load | 'cpuUs' | 'ratio', digits: number): number =>
      Number(figures[`${name} ${field}`]?.toFixed(digits));
    const ratio = middle('ratio', 2);
    ratios.push({ size: label, server: name, ratio });
    rows.push({
      size: label,
      server: name,
      'req/s': middle('perSecond', 0),
      'to nginx': ratio,
      'p50 ms': middle('p50Ms', 2),
      'p99 ms': middle('p99Ms', 2),
      'CPU µs': middle('cpuUs', 1),
      'host took %': Math.round(figures.stolen),
    });
  }
}
console.table(rows);
if (options.chart) writeFileSync(options.chart, drawRatios(ratios));
process.exit(0);
