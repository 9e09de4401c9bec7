import { onTestFinished, vi } from 'vitest';
import type { RunningNode } from '../../cache-node/start.ts';
import type { DiskStats } from '../../lib/fleet/peer.ts';
import type { HttpHandler, HttpRequest, HttpResponse } from '../../lib/http/message.ts';
import { listen } from '../../lib/s3/server.ts';
import { runCli, spawnCli } from '../rig/cli.ts';
import { CLIENT_KEY, type Key } from '../rig/client.ts';

export const keyEnv = ({ accessKeyId, secretAccessKey }: Key = CLIENT_KEY) => ({
  AWS_ACCESS_KEY_ID: accessKeyId,
  AWS_SECRET_ACCESS_KEY: secretAccessKey,
});

export const operate = ({ url }: { url: string }, args: string[], env = {}) =>
  runCli([...args, '--endpoint', url], { ...keyEnv(), ...env });

export async function operateJson(cache: { url: string }, args: string[], env = {}) {
  const { status, stdout } = await operate(cache, [...args, '--json'], env);
  return { status, json: JSON.parse(stdout) };
}

export function startOperating({ url }: { url: string }, args: string[]) {
  const command = spawnCli([...args, '--endpoint', url], keyEnv());
  onTestFinished(() => void command.child.kill('SIGKILL'));
  return command;
}

export type Meddler = (request: HttpRequest, next: HttpHandler) => Promise<HttpResponse>;

/** An endpoint with something between the client and the cache, as a proxy or a platform would be. */
export async function behind(meddler: Meddler, cache: HttpHandler) {
  const server = await listen((request) => meddler(request, async (it) => cache(it)), {
    address: { host: '127.0.0.1', port: 0 },
  });
  onTestFinished(() => server.close());
  return server;
}

/** Makes a node report a disk with these figures. */
export function fakeDisk({ node }: RunningNode, figures: () => Partial<DiskStats>) {
  const real = node.stats.bind(node);
  const empty = { sizeBytes: 0, maxSizeBytes: 0, entries: 0, readBytes: 0, writtenBytes: 0, faults: {} };
  vi.spyOn(node, 'stats').mockImplementation(async (hottest) => ({
    ...(await real(hottest)),
    disk: { ...empty, ...figures() },
  }));
}
