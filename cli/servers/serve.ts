import cluster from 'node:cluster';
import { listenForClients } from '../../front-end/http-endpoint.ts';
import { FULL_IN_FLIGHT_FROM } from '../../lib/memory/plan.ts';
import { type Environment, loadSettings, type Settings } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import type { Snapshots } from '../../lib/telemetry/snapshots.ts';
import { createContext } from '../../lib/wiring/context.ts';
import { startAdmin } from './admin.ts';
import { collectNearLimit } from './collector.ts';
import { Configuration } from './configuration.ts';
import { chooseWorkers, fitWithReserves } from './container.ts';
import { startExporters, startTracing } from './exporters.ts';
import { entryPoint, hasFleet, type InvokeMode, startFrontEnd } from './front-end.ts';
import { Lifecycle } from './lifecycle.ts';
import { announce, check, logProbes, reloadOnHangUp, type ServerFlags } from './startup.ts';
import { IS_WORKER, NODE_NUMBER, onReload, toldToStop } from './worker-messages.ts';

export async function runServe(flags: ServerFlags, mode: InvokeMode | undefined): Promise<never> {
  // A worker does not read the file. It inherits the primary's environment, which has the file's last good values.
  const configuration = new Configuration('front-end', process.env[IS_WORKER] ? undefined : flags.config);
  const given = chooseWorkers(loadSettings(process.env, 'front-end'));
  const log = createLog(given.LOG_LEVEL);
  // The primary fits the budgets to the container, and gives each worker its share of them.
  const isWorker = given.WORKER_THREADS > 1 && cluster.isWorker;
  const settings = isWorker ? given : fitWithReserves(given, 'front-end', log);
  // As the Lambda function that it stands in for.
  if (mode) settings.FLEET_GRANTS = false;
  if (flags.check) return check(settings, 'front-end');
  const isNode = !hasFleet(settings) || process.env[NODE_NUMBER] !== undefined;
  collectNearLimit(() => ownBudget(settings), isNode && settings.CACHE_DISK_DIR !== undefined);
  const lifecycle = new Lifecycle(log);
  const reload = (variables: Environment): void => {
    const { WORKER_THREADS } = settings;
    configuration.apply(variables, settings, (fresh) =>
      isWorker ? fresh : fitWithReserves({ ...fresh, WORKER_THREADS }, 'front-end', log),
    );
    log.level = settings.LOG_LEVEL;
    lifecycle.reload();
  };
  if (isWorker) onReload(reload);
  else {
    announce(settings, 'front-end', log);
    reloadOnHangUp(log, () => reload(configuration.reread(log)));
  }
  const start = async (): Promise<void> => {
    const context = createContext(settings, log, await startTracing(settings, log, lifecycle));
    if (settings.WORKER_THREADS > 1) {
      const { startPrimary, startWorker } = await import('./workers.ts');
      return cluster.isPrimary
        ? startPrimary(settings, context, lifecycle)
        : startWorker(settings, context, lifecycle, mode);
    }
    const snapshots: Snapshots = async () => context.metrics.snapshot();
    await startExporters(settings, snapshots, context, lifecycle);
    const frontEnd = lifecycle.add(await startFrontEnd(settings, context));
    let listening = false;
    const isReady = (): boolean => listening && !lifecycle.stopping;
    const { view } = frontEnd;
    const role = hasFleet(settings) ? 'front-end' : 'alone';
    lifecycle.add(await startAdmin(settings, context, { role, isReady, view, shown: view, snapshots }));
    const { url } = lifecycle.add(await listenForClients(await entryPoint(frontEnd, mode), settings, context));
    listening = true;
    log.info({ url }, 'Serving S3');
  };
  // Ctrl-C and systemd signal every process at once. Workers must stop together, so they wait for the primary's order.
  if (isWorker) return lifecycle.run(start, toldToStop());
  return lifecycle.run(() => start().then(() => void logProbes(settings, log)));
}

/** The memory budget of this process alone, which tells the garbage collector when to run. */
function ownBudget(settings: Settings): number {
  const { CACHE_MAX_SIZE_BYTES: nodeBytes, CACHE_LOCAL_SIZE_BYTES: copyBytes } = settings;
  if (!hasFleet(settings)) return nodeBytes;
  if (process.env[NODE_NUMBER]) return nodeBytes + copyBytes;
  // A front end needs memory for responses in flight, even if it keeps few local copies or none.
  return Math.max(copyBytes, Math.min(nodeBytes, FULL_IN_FLIGHT_FROM));
}
