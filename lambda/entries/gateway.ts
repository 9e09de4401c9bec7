import { withAccessLog } from '../../front-end/access-log.ts';
import { Gateway } from '../../front-end/gateway.ts';
import type { HttpHandler } from '../../lib/http/message.ts';
import { liveClientKeys } from '../../lib/settings/secrets.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import type { Deployed } from './start.ts';

/** A gateway that never judges a request by keys from before a long freeze. */
export async function gatewayOf({ settings, view, context, tokens }: Deployed): Promise<HttpHandler> {
  const gateway = new Gateway(settings, view, context);
  const [keys] = await Promise.all([
    liveClientKeys(settings, context.log, (read) => gateway.setKeys(read)),
    view.ready(),
  ]);
  const handle: HttpHandler = async (request) => {
    await Promise.all([keys.refresh(), tokens.refresh()]);
    return gateway.handle(request);
  };
  return settings.ACCESS_LOG ? withAccessLog(handle, gateway, { ...context, log: createLog('info') }) : handle;
}
