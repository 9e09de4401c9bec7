// WORKER_THREADS: processes that share one port. Without a fleet each is also a node, and together they are a fixed one.
import cluster, { type Worker } from 'node:cluster';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { startNode } from '../../cache-node/start.ts';
import { Gateway } from '../../lambda/gateway/gateway.ts';
import { listenForClients } from '../../lambda/http-endpoint.ts';
import type { Context } from '../../lib/context.ts';
import { connectFleet } from '../../lib/fleet/connect.ts';
import type { Peer } from '../../lib/fleet/peer.ts';
import { FleetView } from '../../lib/fleet/view.ts';
import type { Environment, Settings } from '../../lib/settings/settings.ts';
import { startAdmin } from './admin.ts';
import { entryPoint, type FrontEnd, hasFleet, type InvokeMode, startFrontEnd } from './front-end.ts';
import { type Lifecycle, SHUTDOWN_GRACE_MS } from './lifecycle.ts';

/** Set for a worker that is also a node. */
const IS_NODE = 'S3_CACHE_WORKER_IS_NODE';
/** The part of the budget that goes to copies of other workers' hot objects. */
const LOCAL_SHARE = 1 / 8;
/** Keeps a worker that dies at once from spinning. */
const RESPAWN_DELAY_MS = 100;

/** Between the primary and a worker. */
type Message = { serving: string } | 'drain' | 'drained';

export async function startPrimary(settings: Settings, context: Context, lifecycle: Lifecycle): Promise<void> {
  const count = settings.WORKER_THREADS;
  const own = hasFleet(settings) ? undefined : { FLEET_NODES: await freeAddresses(count), FLEET_TOKEN: [randomUUID()] };
  const serving = new Set<Worker>();
  const { view, peers } = await connectFleet({ ...settings, ...own }, context);
  lifecycle.add(peers);
  lifecycle.add(await startAdmin(settings, context, { isReady: () => serving.size > 0 && !lifecycle.stopping, view }));
  lifecycle.add({ close: () => stopWorkers(serving) });

  const spawn = async (environment: Environment, replacement: boolean): Promise<string> => {
    const worker = cluster
      .fork(environment)
      .on('error', (error) => context.log.debug({ error }, 'A worker is out of reach'));
    worker.once('exit', (code, signal) => {
      if (!(serving.delete(worker) || replacement) || lifecycle.stopping) return;
      context.log.error({ pid: worker.process.pid, code, signal }, 'A worker died and is replaced');
      setTimeout(() => lifecycle.stopping || spawn(environment, true).catch(() => {}), RESPAWN_DELAY_MS);
    });
    const message = await nextMessage(worker, (candidate) => typeof candidate === 'object' && 'serving' in candidate);
    if (typeof message !== 'object') throw new Error('A worker could not start');
    serving.add(worker);
    return message.serving;
  };
  const shares = Array.from({ length: count }, (_, index) => shareOf(settings, index, own));
  const [url] = await Promise.all(shares.map((share) => spawn(share, false)));
  context.log.info({ url, workers: [...serving].map((worker) => worker.process.pid) }, 'Serving S3');
}

export async function startWorker(
  settings: Settings,
  context: Context,
  lifecycle: Lifecycle,
  mode: InvokeMode | undefined,
): Promise<void> {
  const frontEnd = lifecycle.add(
    await (process.env[IS_NODE] ? startWithNode(settings, context, lifecycle) : startFrontEnd(settings, context)),
  );
  const server = lifecycle.add(await listenForClients(entryPoint(frontEnd, mode), settings, context));
  process.on('message', async (message: Message) => {
    if (message !== 'drain') return;
    await server.close(SHUTDOWN_GRACE_MS);
    process.send?.('drained' satisfies Message);
  });
  process.send?.({ serving: server.url } satisfies Message);
}

async function startWithNode(settings: Settings, context: Context, lifecycle: Lifecycle): Promise<FrontEnd> {
  const { node, address } = lifecycle.add(await startNode(settings, context));
  const { view: remote, peers } = await connectFleet(settings, context);
  const get = (wanted: string): Peer => (wanted === address ? node : peers.get(wanted));
  const view = new FleetView(remote.source, { get, keepOnly(): void {} }, context);
  const flush = (): Promise<void> => peers.flush();
  return { gateway: new Gateway(settings, view, context), view, flush, close: flush };
}

function shareOf(
  settings: Settings,
  index: number,
  own: { FLEET_NODES: string[]; FLEET_TOKEN: string[] } | undefined,
): Environment {
  const part = (total: number): string => String(Math.ceil(total / settings.WORKER_THREADS));
  const { CACHE_LOCAL_SIZE_BYTES, CACHE_MAX_SIZE_BYTES } = settings;
  if (!own) return { CACHE_LOCAL_SIZE_BYTES: part(CACHE_LOCAL_SIZE_BYTES) };
  const local = Math.min(CACHE_LOCAL_SIZE_BYTES, CACHE_MAX_SIZE_BYTES * LOCAL_SHARE);
  return {
    [IS_NODE]: 'true',
    FLEET_NODES: own.FLEET_NODES.join(','),
    FLEET_TOKEN: own.FLEET_TOKEN.join(','),
    FLEET_LISTEN_ADDR: own.FLEET_NODES[index],
    FLEET_ADVERTISE_ADDR: '',
    CACHE_LOCAL_SIZE_BYTES: part(local),
    CACHE_MAX_SIZE_BYTES: part(CACHE_MAX_SIZE_BYTES - local),
    CACHE_MAX_ENTRIES: part(settings.CACHE_MAX_ENTRIES),
  };
}

/** A write in flight on one worker needs the node in another, so none stops until all have finished their requests. */
async function stopWorkers(serving: ReadonlySet<Worker>): Promise<void> {
  const drain = (worker: Worker): Promise<unknown> => {
    worker.send('drain' satisfies Message);
    return nextMessage(worker, (message) => message === 'drained');
  };
  await Promise.all([...serving].map(drain));
  const running = Object.values(cluster.workers ?? {}).filter(
    (worker) => worker !== undefined && !worker.isDead(),
  ) as Worker[];
  await Promise.all(running.map((worker) => worker.process.kill('SIGTERM') && once(worker, 'exit')));
}

/** Undefined if the worker exits first. */
function nextMessage(worker: Worker, wanted: (message: Message) => boolean): Promise<Message | undefined> {
  return new Promise((resolve) => {
    const finish = (message?: Message): void => {
      worker.off('message', onMessage).off('exit', onExit);
      resolve(message);
    };
    const onMessage = (message: Message): void => (wanted(message) ? finish(message) : undefined);
    const onExit = (): void => finish();
    worker.on('message', onMessage).on('exit', onExit);
  });
}

async function freeAddresses(count: number): Promise<string[]> {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const addresses = servers.map((server) => `127.0.0.1:${(server.address() as AddressInfo).port}`);
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return addresses;
}
