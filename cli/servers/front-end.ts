import { guardMemory } from '../../cache-node/memory-guard.ts';
import { CacheNode } from '../../cache-node/node.ts';
import { bufferedHandler, streamingHandler } from '../../lambda/function-url.ts';
import { Gateway } from '../../lambda/gateway/gateway.ts';
import type { Context } from '../../lib/context.ts';
import { type FleetView, viewOfOne } from '../../lib/fleet/view.ts';
import type { HttpHandler } from '../../lib/s3/http.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import { bufferedFunctionUrl, sandboxRuntime, streamingFunctionUrl } from '../../sandbox/function-url.ts';

export type InvokeMode = 'stream' | 'buffered';

export interface FrontEnd {
  gateway: Gateway;
  view: FleetView;
  /** Sends the nodes the hits and misses that they have not heard of yet. */
  flush(): Promise<void>;
  close(): Promise<void>;
}

export function hasFleet(settings: Settings): boolean {
  return settings.FLEET_ROSTER !== undefined || settings.FLEET_NODES !== undefined;
}

/** A gateway on the fleet that the settings name, or else on a node of its own. */
export async function startFrontEnd(settings: Settings, context: Context): Promise<FrontEnd> {
  if (!hasFleet(settings)) return standAlone(settings, context);
  const { connectFleet } = await import('../../lib/fleet/connect.ts');
  const { view, peers } = await connectFleet(settings, context);
  await view.ready();
  return {
    gateway: new Gateway(settings, view, context),
    view,
    flush: (): Promise<void> => peers.flush(),
    close: (): Promise<void> => peers.flush().then(() => peers.close()),
  };
}

function standAlone(settings: Settings, context: Context): FrontEnd {
  const node = new CacheNode(settings, context);
  const stopGuard = guardMemory(node.store, settings.CACHE_MAX_SIZE_BYTES, context);
  const view = viewOfOne(node, context);
  return {
    // The node's memory is as near as a copy would be.
    gateway: new Gateway({ ...settings, CACHE_LOCAL_SIZE_BYTES: 0 }, view, context),
    view,
    async flush(): Promise<void> {},
    async close(): Promise<void> {
      stopGuard();
      node.close();
    },
  };
}

/** The gateway itself, or with a mode, the Lambda handler behind a local Function URL. */
export function entryPoint({ gateway, flush }: FrontEnd, mode: InvokeMode | undefined): HttpHandler {
  const handle: HttpHandler = (request) => gateway.handle(request);
  if (mode === 'buffered') return bufferedFunctionUrl(bufferedHandler(handle, flush));
  return mode === 'stream' ? streamingFunctionUrl(streamingHandler(handle, sandboxRuntime, flush)) : handle;
}
