import type { Contents } from '../lib/blocks/contents.ts';
import { FleetView } from '../lib/fleet/view.ts';
import type { HttpHandler } from '../lib/http/message.ts';
import { type Live, liveClientKeys } from '../lib/settings/secrets.ts';
import type { ClientKey, Settings } from '../lib/settings/settings.ts';
import { createLog } from '../lib/telemetry/log.ts';
import type { Context } from '../lib/wiring/context.ts';
import { AccessLog } from './access-log.ts';
import { Gateway } from './gateway.ts';

export interface RunningGateway {
  gateway: Gateway;
  /** The gateway, with the tracing and the access log that are switched on. */
  handle: HttpHandler;
  view: FleetView;
  /** The caller decides when to refresh them, since a frozen Lambda has no timers. */
  keys: Live<readonly ClientKey[]>;
}

/** Puts a front end together. `local` are the contents of a lone server's own node. */
export async function startGateway(
  fleet: FleetView,
  settings: Settings,
  context: Context,
  local?: Contents,
): Promise<RunningGateway> {
  const { tracing, clock, log } = context;
  const traced = tracing && (await import('../lib/fleet/traced.ts')).tracedPeers(fleet.peers, tracing);
  const view = traced ? new FleetView(fleet.source, traced, context) : fleet;
  const gateway = new Gateway(settings, view, context, local);
  const [keys] = await Promise.all([liveClientKeys(settings, log, (read) => gateway.setKeys(read)), view.ready()]);
  let accessLog: AccessLog | undefined;
  const answer: HttpHandler = (request) => {
    if (!settings.ACCESS_LOG) return gateway.handle(request);
    // It has its own switch, so LOG_LEVEL does not silence it.
    accessLog ??= new AccessLog(gateway, settings.TRUSTED_PROXIES, clock, createLog('info'));
    return accessLog.handle(request);
  };
  return { gateway, handle: tracing ? tracing.frontEnd(answer) : answer, view, keys };
}
