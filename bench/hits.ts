// Hits a second, beside other servers. CONTRIBUTING.md has the options.
import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { KiB, MiB } from '../lib/memory/bytes.ts';
import type { Environment } from '../lib/settings/settings.ts';
import { writeCertificate } from '../test/rig/certificate.ts';
import { startNginx } from './rig/nginx.ts';
import { cpuSeconds, type Server, startCache, stop } from './rig/processes.ts';
import { cephBucket, check, inParallel, put, send, totalOf } from './rig/requests.ts';
import { measure } from './rig/rounds.ts';
import { STYLES, type Style } from './rig/styles.ts';
import { type Load, SIGNATURES, wrk } from './rig/wrk.ts';

/** Of each size. It fits a front end's default memory. */
const WORKING_SET_BYTES = 64 * MiB;
const CONNECTIONS = 32;

const SHAPES: Record<string, [nodes: number, settings: Environment]> = {
  alone: [0, {}],
  node: [1, {}],
  'no-copies': [1, { CACHE_LOCAL_SIZE_BYTES: '0' }],
};

const { values: options } = parseArgs({
  options: {
    seconds: { type: 'string', default: '2' },
    sizes: { type: 'string', default: '4,64,1024' },
    shapes: { type: 'string', default: 'alone,node' },
    requests: { type: 'string', default: 'bare' },
    quotas: { type: 'boolean', default: false },
    tls: { type: 'boolean', default: false },
    build: { type: 'string' },
    peer: { type: 'string' },
    nginx: { type: 'boolean', default: false },
  },
});

function chosen<T>(option: string, names: string, known: Record<string, T>): [string, T][] {
  return names.split(',').map((name) => {
    if (!Object.hasOwn(known, name)) throw new Error(`--${option} takes ${Object.keys(known).join(', ')}`);
    return [name, known[name] as T];
  });
}

const [styles, shapes] = [
  chosen<Style>('requests', options.requests, STYLES),
  chosen('shapes', options.shapes, SHAPES),
];
const folder = mkdtempSync(join(tmpdir(), 'bench-'));
process.on('exit', () => rmSync(folder, { recursive: true }));
const tls = options.tls ? writeCertificate(folder).env : {};
const { ceph, bucket } = await cephBucket();

/** Ours is the first, and the others are compared with it. */
async function contestants([nodes, settings]: [number, Environment]): Promise<[string, Server][]> {
  const servers: [string, Server][] = [['this build', await startCache(ceph, nodes, { ...settings, ...tls })]];
  if (options.quotas) {
    const CACHE_RULES = JSON.stringify([{ prefix: bucket, maxBytes: '900MiB', reservedBytes: '256MiB' }]);
    servers.push(['with quotas', await startCache(ceph, nodes, { ...settings, ...tls, CACHE_RULES })]);
  }
  if (options.build)
    servers.push(['other build', await startCache(ceph, nodes, { ...settings, ...tls }, options.build)]);
  if (options.nginx) servers.push(['nginx', await startNginx(ceph)]);
  if (options.peer) servers.push(['peer', { url: options.peer.replace(/\/$/, ''), processes: [] }]);
  return servers;
}

async function checkAnswers({ url }: Server, objects: Map<string, Buffer>): Promise<void> {
  const entries = [...objects];
  await inParallel(entries.length, 8, async (i) => {
    const [path, body] = entries[i] as [string, Buffer];
    check((await send(url, path, { keepBody: true })).body.equals(body), `the right bytes for ${url}${path}`);
  });
}

async function load(server: Server, paths: string[], size: number, style: Style): Promise<Load & { cpuUs: number }> {
  const hitsBefore = server.env && (await totalOf(server.url, 'hits'));
  const cpuBefore = cpuSeconds(server);
  const found = await wrk(server.url, paths, Number(options.seconds), CONNECTIONS, {
    style,
    putFirst: `${bucket}/first`,
  });
  const cpuUs = server.processes.length > 0 ? ((cpuSeconds(server) - cpuBefore) / found.requests) * 1e6 : Number.NaN;
  const reads = found.requests - 2 * CONNECTIONS;
  check(found.bytes >= reads * size, 'whole bodies');
  if (hitsBefore !== undefined)
    check((await totalOf(server.url, 'hits')) - hitsBefore >= reads * 0.999, 'nothing but hits');
  return { ...found, cpuUs };
}

const rows: Record<string, string | number>[] = [];
for (const size of options.sizes.split(',').map((kibibytes) => Number(kibibytes) * KiB)) {
  const label = size < MiB ? `${size / KiB} KiB` : `${size / MiB} MiB`;
  const count = Math.min(SIGNATURES, WORKING_SET_BYTES / size);
  const objects = new Map(
    Array.from({ length: count }, (_, i) => [`${bucket}/objects/${size}/${i}`, randomBytes(size)]),
  );
  const paths = [...objects.keys()];
  await inParallel(count, 8, (i) => put(ceph, paths[i] as string, objects.get(paths[i] as string)));

  for (const [shape, setup] of shapes) {
    const servers = await contestants(setup);
    for (const [, server] of servers) await checkAnswers(server, objects);
    for (const [requests, style] of styles) {
      for (const [, server] of servers) await wrk(server.url, paths, 2, CONNECTIONS, { style });
      const figures = await measure(async () => {
        const round: Record<string, number> = {};
        for (const [name, server] of servers) {
          const found = await load(server, paths, size, style);
          const lead = (round['this build perSecond'] ?? found.perSecond) / found.perSecond;
          for (const [field, value] of Object.entries({ ...found, lead })) round[`${name} ${field}`] = value;
        }
        return round;
      });
      for (const [server] of servers) {
        const middle = (field: keyof Load | 'cpuUs' | 'lead', digits: number): number =>
          Number(figures[`${server} ${field}`]?.toFixed(digits));
        rows.push({
          size: label,
          shape,
          requests,
          server,
          'hits/s': middle('perSecond', 0),
          'this build serves': `${middle('lead', 2)}x`,
          'p50 ms': middle('p50Ms', 2),
          'CPU µs': middle('cpuUs', 1),
          'steal %': Math.round(figures.stolen),
        });
      }
    }
    for (const [, server] of servers) await checkAnswers(server, objects).then(() => stop(server));
  }
}
console.table(rows);
process.exit(0);
