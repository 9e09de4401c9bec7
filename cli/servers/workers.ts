// WORKER_THREADS: processes that share one port. If no fleet is set, each worker also runs a cache node, and those
// nodes form a private fleet.

import cluster, { type Worker } from 'node:cluster';
import { randomUUID } from 'node:crypto';
import { startNode } from '../../cache-node/start.ts';
import { type Claim, claimDirectory } from '../../cache-node/storage/disk/claim.ts';
import { Regrouping, workerFolder } from '../../cache-node/storage/disk/regroup.ts';
import { VOLUME_CHECK_MS } from '../../cache-node/storage/disk/volume.ts';
import { listenForClients } from '../../front-end/http-endpoint.ts';
import { every, within } from '../../lib/async/clock.ts';
import type { Peer } from '../../lib/fleet/peer.ts';
import type { Shares } from '../../lib/fleet/shares.ts';
import { FleetView } from '../../lib/fleet/view.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { workersCopyBytes } from '../../lib/memory/plan.ts';
import { freePort } from '../../lib/net/address.ts';
import { addressOf } from '../../lib/net/node-entry.ts';
import { MIN_DISK_BYTES } from '../../lib/settings/schema.ts';
import { type Environment, type Settings, SettingsError } from '../../lib/settings/settings.ts';
import { describeError, seldom } from '../../lib/telemetry/log.ts';
import type { Snapshots } from '../../lib/telemetry/snapshots.ts';
import type { VitalSigns } from '../../lib/telemetry/vitals.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { connectFleet } from '../../lib/wiring/fleet.ts';
import { startAdmin } from './admin.ts';
import { reloadable } from './configuration.ts';
import { startExporters } from './exporters.ts';
import { entryPoint, type FrontEnd, gatewayOn, hasFleet, type InvokeMode, startFrontEnd } from './front-end.ts';
import { type Lifecycle, SHUTDOWN_GRACE_MS } from './lifecycle.ts';
import { followTokens } from './secrets.ts';
import { ask, IS_WORKER, type Message, NODE_NUMBER, nextMessage, tellPrimary } from './worker-messages.ts';
import { WorkerMetrics } from './worker-metrics.ts';

/** Without a pause, a worker that crashes as it starts would be restarted in a tight loop. */
const RESPAWN_DELAY_MS = 100;
/** A worker that has no requests left and still runs after this long is killed. */
const STOP_PATIENCE_MS = 7000;
/** A small disk is divided anew before the workers start, and a large one while they serve. */
const REGROUPING_PATIENCE_MS = 1000;

export async function startPrimary(settings: Settings, context: Context, lifecycle: Lifecycle): Promise<void> {
  const count = settings.WORKER_THREADS;
  const own = hasFleet(settings) ? undefined : { FLEET_NODES: await workerNodes(count), FLEET_TOKEN: [randomUUID()] };
  const shares = Array.from({ length: count }, (_, index) => shareOf(settings, index, own));
  if (own && settings.CACHE_DISK_DIR) {
    keepLocked(lifecycle.add(await claimDirectory(settings.CACHE_DISK_DIR, count)), context, lifecycle);
    const { done } = lifecycle.add(new Regrouping(settings.CACHE_DISK_DIR, own.FLEET_NODES, settings, context.log));
    await within(context.clock, REGROUPING_PATIENCE_MS, done);
  }
  const serving = new Set<Worker>();
  const metrics = new WorkerMetrics(context.metrics);
  const snapshots: Snapshots = () => metrics.snapshot();
  await startExporters(settings, snapshots, context, lifecycle);
  const tokens = own ? undefined : await followTokens(settings, context.log);
  const { view, peers } = connectFleet(own ? { ...settings, ...own } : settings, context, { tokens });
  lifecycle.add(peers);
  const isReady = (): boolean => serving.size > 0 && !lifecycle.stopping;
  const role = own ? 'alone' : 'front-end';
  const workersVitals = (): VitalSigns[] => [...metrics.vitals.values()];
  lifecycle.add(await startAdmin(settings, context, { role, isReady, view, shown: view, snapshots, workersVitals }));
  const reload = (worker: Worker): void =>
    void worker.send({ type: 'reload', variables: { ...reloadable(), ...budgetsOf(settings) } } satisfies Message);
  lifecycle.add({ close: () => stopWorkers(serving), reload: () => serving.forEach(reload) });

  const spawn = async (environment: Environment, replacement: boolean): Promise<string> => {
    const worker = cluster
      .fork({ ...environment, ...budgetsOf(settings), WORKER_THREADS: String(count), [IS_WORKER]: 'true' })
      .on('error', (error) => context.log.debug({ error }, 'A worker is out of reach'));
    worker.once('exit', (code, signal) => {
      if (!(serving.delete(worker) || replacement) || lifecycle.stopping) return;
      context.log.error({ pid: worker.process.pid, code, signal }, 'A worker died and is replaced');
      const failed = (error: unknown): void => context.log.error({ error }, 'A worker could not be replaced');
      setTimeout(() => lifecycle.stopping || spawn(environment, true).catch(failed), RESPAWN_DELAY_MS);
    });
    const message = await nextMessage(worker, ['serving', 'failed']);
    if (!message) throw new Error('A worker died while it started');
    if (message.type === 'failed') {
      worker.process.kill('SIGKILL');
      throw message.problems ? new SettingsError(message.problems) : new Error(message.reason);
    }
    serving.add(worker);
    // It has the environment of the moment at which it was forked, and a reload may have come since.
    reload(worker);
    metrics.follow(worker);
    if (replacement) context.log.info({ pid: worker.process.pid }, 'A new worker serves');
    return message.url;
  };
  const [url] = await Promise.all(shares.map((share) => spawn(share, false)));
  context.log.info({ url, workers: [...serving].map((worker) => worker.process.pid) }, 'Serving S3');
}

/** A worker that cannot start sends its error to the primary, so that it is printed once and not by every worker. */
export async function startWorker(...given: Parameters<typeof serveAsWorker>): Promise<void> {
  await serveAsWorker(...given).catch((error: unknown) => {
    const problems = error instanceof SettingsError ? error.problems : undefined;
    return tellPrimary({ type: 'failed', reason: describeError(error), problems });
  });
}

async function serveAsWorker(
  settings: Settings,
  context: Context,
  lifecycle: Lifecycle,
  mode: InvokeMode | undefined,
): Promise<void> {
  const report = (): Promise<void> =>
    tellPrimary({ type: 'measured', samples: context.metrics.snapshot(), vitals: context.metrics.vitals.read() });
  lifecycle.add({ close: report });
  const frontEnd = lifecycle.add(
    await (process.env[NODE_NUMBER] ? startWithNode(settings, context, lifecycle) : startFrontEnd(settings, context)),
  );
  const server = lifecycle.add(await listenForClients(await entryPoint(frontEnd, mode), settings, context));
  process.on('message', async ({ type }: Message) => {
    if (type === 'measure') await report();
    if (type !== 'drain') return;
    await server.close(SHUTDOWN_GRACE_MS);
    await frontEnd.flush();
    await tellPrimary({ type: 'drained' });
  });
  await tellPrimary({ type: 'serving', url: server.url });
}

/** Each worker reports the loss of its own files. */
function keepLocked({ relock }: Claim, { clock, log }: Pick<Context, 'clock' | 'log'>, lifecycle: Lifecycle): void {
  const warn = seldom(log, clock);
  const check = async (): Promise<void> => {
    await relock().catch((error: unknown) => warn({ error }, "The disk's folder cannot be locked again"));
  };
  lifecycle.add({ close: every(clock, VOLUME_CHECK_MS, check) });
}

async function startWithNode(settings: Settings, context: Context, lifecycle: Lifecycle): Promise<FrontEnd> {
  const folder = settings.CACHE_DISK_DIR
    ? workerFolder(settings.CACHE_DISK_DIR, Number(process.env[NODE_NUMBER]), settings.WORKER_THREADS)
    : undefined;
  const { node, address } = lifecycle.add(await startNode(settings, context, { folder }));
  const { view: remote, peers } = connectFleet(settings, context);
  const get = (wanted: string): Peer => (wanted === address ? node : peers.get(wanted));
  const view = new FleetView(
    remote.source,
    { get, keepOnly(): void {}, shares: (): Shares => node.accounts.shares },
    context,
  );
  const flush = (): Promise<void> => peers.flush();
  return { ...(await gatewayOn(view, settings, context)), flush, close: flush };
}

function shareOf(
  settings: Settings,
  index: number,
  own: { FLEET_NODES: string[]; FLEET_TOKEN: string[] } | undefined,
): Environment {
  if (!own) return {};
  return {
    [NODE_NUMBER]: String(index),
    FLEET_NODES: own.FLEET_NODES.join(','),
    FLEET_TOKEN: own.FLEET_TOKEN.join(','),
    FLEET_TOKEN_SECRET: '',
    FLEET_LISTEN_ADDR: addressOf(own.FLEET_NODES[index] as string),
    FLEET_ADVERTISE_ADDR: '',
    CACHE_DISK_SIZE_BYTES: diskShareOf(settings),
    CACHE_MAX_ENTRIES: settings.CACHE_MAX_ENTRIES
      ? String(Math.ceil(settings.CACHE_MAX_ENTRIES / settings.WORKER_THREADS))
      : '',
  };
}

/** Each worker's part of the sizes that a reload may change. */
function budgetsOf(settings: Settings): Environment {
  const part = (total: number): number => Math.ceil(total / settings.WORKER_THREADS);
  const { CACHE_LOCAL_SIZE_BYTES: wanted, CACHE_MAX_SIZE_BYTES: budget, CACHE_RULES = [] } = settings;
  const copyBytes = hasFleet(settings) ? wanted : workersCopyBytes(budget, wanted);
  const rules = CACHE_RULES.map((rule) => ({
    ...rule,
    maxBytes: rule.maxBytes && part(rule.maxBytes),
    reservedBytes: rule.reservedBytes && part(rule.reservedBytes),
  }));
  return {
    CACHE_LOCAL_SIZE_BYTES: String(part(copyBytes)),
    CACHE_MAX_SIZE_BYTES: String(part(hasFleet(settings) ? budget : budget - copyBytes)),
    CACHE_RULES: JSON.stringify(rules),
  };
}

function diskShareOf({ CACHE_DISK_SIZE_BYTES, WORKER_THREADS }: Settings): string {
  if (!CACHE_DISK_SIZE_BYTES) return '';
  const share = Math.floor(CACHE_DISK_SIZE_BYTES / WORKER_THREADS);
  if (share >= MIN_DISK_BYTES) return String(share);
  throw new SettingsError([
    `CACHE_DISK_SIZE_BYTES must be at least ${MIN_DISK_BYTES / MiB}MiB for each of the WORKER_THREADS`,
  ]);
}

/** A write in flight on one worker needs the node in another, so none stops until all have finished their requests. */
async function stopWorkers(serving: ReadonlySet<Worker>): Promise<void> {
  const patience = SHUTDOWN_GRACE_MS + 1000;
  await Promise.all([...serving].map((worker) => ask(worker, { type: 'drain' }, 'drained', patience)));
  const stop = async (worker: Worker | undefined): Promise<void> => {
    if (!worker || worker.isDead()) return;
    // A worker that is still starting has no requests, so it is killed at once.
    const deadline = setTimeout(() => worker.process.kill('SIGKILL'), serving.has(worker) ? STOP_PATIENCE_MS : 0);
    // Unlike `exit`, `close` comes only after the worker's last metrics have arrived.
    const gone = new Promise((resolve) => worker.process.once('close', resolve));
    worker.send({ type: 'stop' } satisfies Message);
    await gone;
    clearTimeout(deadline);
  };
  await Promise.all(Object.values(cluster.workers ?? {}).map(stop));
}

/** Objects are assigned by node name, not by port, so after a restart each worker still owns what is on its disk. */
function workerNodes(count: number): Promise<string[]> {
  return Promise.all(
    Array.from({ length: count }, async (_, index) => `worker-${index}@127.0.0.1:${await freePort()}`),
  );
}
