import { startGateway } from '../../front-end/start.ts';
import type { HttpHandler } from '../../lib/http/message.ts';
import type { Deployed } from './start.ts';

/** A gateway that never judges a request by keys from before a long freeze. */
export async function gatewayOf({ settings, view, context, tokens }: Deployed): Promise<HttpHandler> {
  const { handle, keys } = await startGateway(view, settings, context);
  return async (request) => {
    await Promise.all([keys.refresh(), tokens.refresh()]);
    return handle(request);
  };
}
