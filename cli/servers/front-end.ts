import { startCore } from '../../cache-node/core.ts';
import { claimFolder } from '../../cache-node/storage/disk/claim.ts';
import { type RunningGateway, startGateway } from '../../front-end/start.ts';
import { bufferedHandler, streamingHandler } from '../../lambda/function-url.ts';
import { guardingHeads, type Probe } from '../../lambda/function-url-heads.ts';
import type { Contents } from '../../lib/blocks/contents.ts';
import { type FleetView, viewOfOne } from '../../lib/fleet/view.ts';
import { type HttpHandler, type WriteChunk, writeBody } from '../../lib/http/message.ts';
import { withhold } from '../../lib/memory/recycling.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { follow, followTokens } from './secrets.ts';

/** A pessimistic Function URL has every fault that has been reported of a real one. */
export type InvokeMode = 'stream' | 'buffered' | 'pessimistic' | 'pessimistic-buffered';

export interface FrontEnd extends RunningGateway {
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
  const { view, peers } = connectFleet(settings, context, { tokens: await followTokens(settings, context.log) });
  return {
    ...(await gatewayOn(view, settings, context)),
    flush: (): Promise<void> => peers.flush(),
    close: (): Promise<void> => peers.flush().then(() => peers.close()),
  };
}

async function standAlone(settings: Settings, context: Context): Promise<FrontEnd> {
  const { node, close } = await startCore(settings, context, { folder: await claimFolder(settings.CACHE_DISK_DIR) });
  const gateway = await gatewayOn(viewOfOne(node, context), settings, context, node.contents);
  const reload = (): void => {
    node.reload();
    gateway.reload();
  };
  return { ...gateway, reload, async flush(): Promise<void> {}, close: (): Promise<void> => close() };
}

export async function gatewayOn(
  view: FleetView,
  settings: Settings,
  context: Context,
  local?: Contents,
): Promise<Omit<FrontEnd, 'flush' | 'close'>> {
  const running = await startGateway(view, settings, context, local);
  if (settings.CLIENT_KEYS_SECRET) follow(running.keys, settings);
  const reload = (): void => {
    running.gateway.setKeys(running.keys.get());
    running.gateway.reload();
  };
  return { ...running, context, reload };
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
  const handle = guardingHeads(withOwnChunks(frontEnd.handle), probe, context);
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

/** The Lambda handler keeps chunks that it has taken. A real function has no node of its own that would reuse them. */
function withOwnChunks(handle: HttpHandler): HttpHandler {
  return async (request) => {
    const response = await handle(request);
    const { body } = response;
    if (typeof body !== 'function') return response;
    const keeping =
      (write: WriteChunk): WriteChunk =>
      (chunk) => {
        withhold(chunk);
        return write(chunk);
      };
    return { ...response, body: (write): Promise<void> => body(keeping(write)) };
  };
}
