import { CacheNode } from '../../cache-node/node.ts';
import { claimFolder } from '../../cache-node/storage/disk/claim.ts';
import { guardMemory } from '../../cache-node/storage/memory-guard.ts';
import { Gateway } from '../../front-end/gateway.ts';
import { bufferedHandler, streamingHandler } from '../../lambda/function-url.ts';
import { guardingHeads, type Probe } from '../../lambda/function-url-heads.ts';
import type { Blocks } from '../../lib/blocks/blocks.ts';
import { tracedPeers } from '../../lib/fleet/traced.ts';
import { FleetView, viewOfOne } from '../../lib/fleet/view.ts';
import { type HttpHandler, writeBody } from '../../lib/http/message.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { followClientKeys, followTokens } from './secrets.ts';

/** A pessimistic Function URL has every fault that has been reported of a real one. */
export type InvokeMode = 'stream' | 'buffered' | 'pessimistic' | 'pessimistic-buffered';

export interface FrontEnd {
  gateway: Gateway;
  /** The gateway, with the tracing and the access log that are switched on. */
  handle: HttpHandler;
  view: FleetView;
  context: Context;
  /** Sends the nodes the hits and misses that they have not heard of yet. */
  flush(): Promise<void>;
  reload(): void;
  close(): Promise<void>;
}

export function hasFleet(settings: Settings): boolean {
  return settings.FLEET_ROSTER !== undefined || settings.FLEET_NODES !== undefined;
}

/** A gateway on the fleet that the settings name, or else on a node of its own. */
export async function startFrontEnd(settings: Settings, context: Context): Promise<FrontEnd> {
  if (!hasFleet(settings)) return standAlone(settings, context);
  const { connectFleet } = await import('../../lib/wiring/fleet.ts');
  const { view, peers } = connectFleet(settings, context, await followTokens(settings, context.log));
  return {
    ...(await gatewayOn(view, settings, context)),
    flush: (): Promise<void> => peers.flush(),
    close: (): Promise<void> => peers.flush().then(() => peers.close()),
  };
}

async function standAlone(settings: Settings, context: Context): Promise<FrontEnd> {
  const node = new CacheNode(settings, context, { folder: await claimFolder(settings.CACHE_DISK_DIR) });
  await node.start();
  const stopGuard = guardMemory(node.memory, settings.CACHE_MAX_SIZE_BYTES, context);
  const view = viewOfOne(node, context);
  return {
    ...(await gatewayOn(view, settings, context, node.memory.blocks)),
    async flush(): Promise<void> {},
    async close(): Promise<void> {
      stopGuard();
      await node.prepareToStop();
      await node.close();
    },
  };
}

export async function gatewayOn(
  fleet: FleetView,
  settings: Settings,
  context: Context,
  nodeBlocks?: Blocks,
): Promise<Pick<FrontEnd, 'gateway' | 'handle' | 'view' | 'context' | 'reload'>> {
  const { tracing, clock } = context;
  const view = tracing ? new FleetView(fleet.source, tracedPeers(fleet.peers, tracing), context) : fleet;
  await view.ready();
  const gateway = new Gateway(settings, view, context, nodeBlocks);
  const reload = await followClientKeys(settings, context.log, gateway);
  let handle: HttpHandler = (request) => gateway.handle(request);
  if (tracing) handle = tracing.frontEnd(handle);
  if (settings.ACCESS_LOG) {
    const { withAccessLog } = await import('../../front-end/access-log.ts');
    // It has its own switch, so LOG_LEVEL does not silence it.
    handle = withAccessLog(handle, gateway, { clock, log: createLog('info') });
  }
  return { gateway, handle, view, context, reload };
}

/** The gateway itself, or with a mode, the Lambda handler behind a local Function URL. */
export async function entryPoint(frontEnd: FrontEnd, mode: InvokeMode | undefined): Promise<HttpHandler> {
  if (!mode) return frontEnd.handle;
  const { bufferedFunctionUrl, sandboxRuntime, streamingFunctionUrl } = await import('../../sandbox/function-url.ts');
  const { pessimisticBuffered, pessimisticStreaming } = await import('../../sandbox/function-url-faults.ts');
  const { flush, context } = frontEnd;
  const probe: Probe = async (host, path) => {
    const response = await urls[mode]({ method: 'HEAD', path, query: '', headers: { host } });
    await writeBody(response.body, async () => {});
    return response;
  };
  const handle = guardingHeads(frontEnd.handle, probe, context);
  const buffered = bufferedFunctionUrl(bufferedHandler(handle, flush));
  const stream = streamingFunctionUrl(streamingHandler(handle, sandboxRuntime, flush, context.metrics));
  const urls: Record<InvokeMode, HttpHandler> = {
    stream,
    buffered,
    pessimistic: pessimisticStreaming(stream),
    'pessimistic-buffered': pessimisticBuffered(buffered),
  };
  return urls[mode];
}
