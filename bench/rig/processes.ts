// The servers under test, and what Linux says they use.

import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { MiB } from '../../lib/memory/bytes.ts';
import { freePort } from '../../lib/net/address.ts';
import type { Environment } from '../../lib/settings/settings.ts';
import { KEY } from './requests.ts';

export interface Server {
  url: string;
  processes: ChildProcess[];
  /** The settings of a cache. */
  env?: Environment;
}

const running = new Set<ChildProcess>();
process.on('exit', () => {
  for (const child of running) child.kill('SIGTERM');
});
process.on('SIGINT', () => process.exit(1));

/** Starts a program, and waits until it listens on `port`. */
export async function launch(command: string, args: string[], env: Environment, port: number): Promise<ChildProcess> {
  const child = spawn(command, args, {
    env: { PATH: `${process.env.PATH}:/usr/sbin`, ...env },
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  running.add(child.once('exit', () => running.delete(child)));
  await once(child, 'spawn');
  for (let attempt = 0; attempt < 400 && child.exitCode === null; attempt++) {
    const socket = connect(port, '127.0.0.1');
    const listening = await once(socket, 'connect').then(
      () => true,
      () => false,
    );
    socket.destroy();
    if (listening) return child;
    await setTimeout(50);
  }
  throw new Error(`${command} did not start`);
}

/** `serve` alone, or as the front end of `nodes` nodes. The front end is the first process. BENCH_PROFILE names a folder for CPU profiles. */
export async function startCache(
  upstream: string,
  nodes: number,
  settings: Environment = {},
  build = '.',
  serveFlags: string[] = [],
): Promise<Server> {
  const port = await freePort();
  const nodePorts = await Promise.all(Array.from({ length: nodes }, freePort));
  const env = {
    AWS_EC2_METADATA_DISABLED: 'true',
    LISTEN_ADDR: `127.0.0.1:${port}`,
    UPSTREAM_ENDPOINT: upstream,
    UPSTREAM_ACCESS_KEY_ID: KEY.accessKeyId,
    UPSTREAM_SECRET_ACCESS_KEY: KEY.secretAccessKey,
    CLIENT_ACCESS_KEY_ID: KEY.accessKeyId,
    CLIENT_SECRET_ACCESS_KEY: KEY.secretAccessKey,
    FLEET_NODES: nodePorts.map((nodePort) => `127.0.0.1:${nodePort}`).join(','),
    ...settings,
  };
  const profile = process.env.BENCH_PROFILE;
  const cli = [...(profile ? ['--cpu-prof', `--cpu-prof-dir=${profile}`] : []), join(build, 'dist/cli.js')];
  const processes = await Promise.all([
    launch(process.execPath, [...cli, 'serve', ...serveFlags], env, port),
    ...nodePorts.map((at) =>
      launch(process.execPath, [...cli, 'node'], { ...env, FLEET_LISTEN_ADDR: `127.0.0.1:${at}` }, at),
    ),
  ]);
  return { url: `${settings.TLS_CERT_FILE ? 'https' : 'http'}://127.0.0.1:${port}`, processes, env };
}

export async function stop({ processes }: Server): Promise<void> {
  for (const child of processes) if (running.has(child) && child.kill('SIGTERM')) await once(child, 'exit');
}

/** Runs `work` on a server, and stops that afterwards. */
export async function using<T>(starting: Promise<Server>, work: (server: Server) => Promise<T>): Promise<T> {
  const server = await starting;
  return work(server).finally(() => stop(server));
}

/** The fields of /proc/PID/stat after the name, for a server's processes and their children. */
function family({ processes }: Server): { pid: string; fields: string[] }[] {
  const pids = processes.map(({ pid }) => String(pid));
  return readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .map((pid) => ({
      pid,
      fields: readOrEmpty(`/proc/${pid}/stat`)
        .replace(/^.*\) /s, '')
        .split(' '),
    }))
    .filter(({ pid, fields }) => pids.includes(pid) || pids.includes(fields[1] ?? ''));
}

/** User and system time. */
export function cpuSeconds(server: Server): number {
  const CLOCK_TICKS = 100;
  return family(server).reduce((sum, { fields }) => sum + Number(fields[11]) + Number(fields[12]), 0) / CLOCK_TICKS;
}

/** The memory of each process's own, and once the files that they all map. */
export function sharedOnceMiB(server: Server): number {
  const statuses = family(server).map(({ pid }) => readOrEmpty(`/proc/${pid}/status`));
  const own = statuses.reduce((sum, status) => sum + mebibytes(status, 'RssAnon'), 0);
  return own + Math.max(...statuses.map((status) => mebibytes(status, 'RssFile')));
}

/** `VmHWM` is the peak. */
export function residentMiB({ pid }: ChildProcess, field: 'VmHWM' | 'VmRSS'): number {
  return mebibytes(readFileSync(`/proc/${pid}/status`, 'utf8'), field);
}

function mebibytes(status: string, field: string): number {
  return Math.round((Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)?.[1]) * 1024) / MiB);
}

function readOrEmpty(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** A script, named from this folder, that takes its port as the first argument. */
export async function startScript(
  name: 'origin' | 'distance' | '../first-read/store',
  ...args: number[]
): Promise<Server> {
  const port = await freePort();
  const child = await launch(
    process.execPath,
    ['--import=tsx', `bench/rig/${name}.ts`, ...[port, ...args].map(String)],
    {},
    port,
  );
  return { url: `http://127.0.0.1:${port}`, processes: [child] };
}
