import { openNode } from '../../cache-node/start.ts';
import { loadSettings, type Settings } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import type { Snapshots } from '../../lib/telemetry/snapshots.ts';
import { createContext } from '../../lib/wiring/context.ts';
import { connectFleet } from '../../lib/wiring/fleet.ts';
import { startAdmin } from './admin.ts';
import { collectNearLimit } from './collector.ts';
import { Configuration } from './configuration.ts';
import { fitWithReserves } from './container.ts';
import { startExporters, startTracing } from './exporters.ts';
import { hasFleet } from './front-end.ts';
import { type Closable, Lifecycle } from './lifecycle.ts';
import { followTokens } from './secrets.ts';
import { announce, check, logProbes, reloadOnHangUp, type ServerFlags } from './startup.ts';

export async function runNode(flags: ServerFlags): Promise<never> {
  const configuration = new Configuration('node', flags.config);
  const given = loadSettings(process.env, 'node');
  const log = createLog(given.LOG_LEVEL);
  const fit = (wanted: Settings): Settings =>
    fitWithReserves({ ...wanted, WORKER_THREADS: 1, CACHE_LOCAL_SIZE_BYTES: 0 }, 'node', log);
  const settings = fit(given);
  if (flags.check) return check(settings, 'node');
  announce(settings, 'node', log);
  collectNearLimit(() => settings.CACHE_MAX_SIZE_BYTES, settings.CACHE_DISK_DIR !== undefined);
  const lifecycle = new Lifecycle(log);
  reloadOnHangUp(log, () => {
    configuration.apply(configuration.reread(log), settings, fit);
    log.level = settings.LOG_LEVEL;
    lifecycle.reload();
  });
  return lifecycle.run(async () => {
    const context = createContext(settings, log, await startTracing(settings, log, lifecycle));
    // A container's own figure may count the page cache of the disk's files.
    if (settings.CACHE_DISK_DIR) context.metrics.gauge('cache.node_resident_bytes', () => process.memoryUsage.rss());
    const snapshots: Snapshots = async () => context.metrics.snapshot();
    await startExporters(settings, snapshots, context, lifecycle);
    const tokens = await followTokens(settings, log);
    // The admin port closes after the node, or a health check would end a node that is handing its cache over.
    let admin: Closable | undefined;
    lifecycle.add({ close: (graceMs) => admin?.close(graceMs) });
    const node = lifecycle.add(await openNode(settings, context, { tokens }));
    const fleet = settings.EVENTS_TOKEN && hasFleet(settings) ? connectFleet(settings, context, { tokens }) : undefined;
    const isReady = (): boolean => node.isReady() && !lifecycle.stopping;
    admin = await startAdmin(settings, context, { role: 'node', isReady, view: fleet?.view, shown: node, snapshots });
    // Joining waits for the store. The admin port is already open, so meanwhile /healthz says 200 and /readyz 503.
    void logProbes({ ...settings, FLEET_ROSTER: undefined }, log);
    await node.join();
    log.info({ address: node.address }, 'Serving the fleet');
  });
}
