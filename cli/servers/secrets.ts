// A server refreshes its secrets in the background, so that no request waits for Secrets Manager.
import type { Gateway } from '../../front-end/gateway.ts';
import type { Tokens } from '../../lib/fleet/grpc/contract.ts';
import { liveClientKeys, liveTokens } from '../../lib/settings/secrets.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Log } from '../../lib/telemetry/log.ts';

/** How often in one period to look whether a refresh is due, which bounds how late it comes. */
const LOOKS_PER_PERIOD = 10;

export async function followTokens(settings: Settings, log: Log): Promise<Tokens> {
  const { get, refresh } = await liveTokens(settings, log);
  if (settings.FLEET_TOKEN_SECRET) repeat(refresh, settings);
  return get;
}

/** Resolves to what a reload of the settings has to call. */
export async function followClientKeys(settings: Settings, log: Log, gateway: Gateway): Promise<() => void> {
  const { get, refresh } = await liveClientKeys(settings, log, (keys) => gateway.setKeys(keys));
  if (settings.CLIENT_KEYS_SECRET) repeat(refresh, settings);
  return () => gateway.setKeys(get());
}

function repeat(refresh: () => Promise<unknown>, settings: Settings): void {
  setInterval(refresh, (settings.SECRETS_REFRESH_SECONDS * 1000) / LOOKS_PER_PERIOD).unref();
}
