// A server refreshes its secrets in the background, so that no request waits for Secrets Manager.
import type { Tokens } from '../../lib/fleet/grpc/contract.ts';
import { type Live, liveTokens } from '../../lib/settings/secrets.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Log } from '../../lib/telemetry/log.ts';

/** How often in one period to look whether a refresh is due, which bounds how late it comes. */
const LOOKS_PER_PERIOD = 10;

export async function followTokens(settings: Settings, log: Log): Promise<Tokens> {
  const tokens = await liveTokens(settings, log);
  if (settings.FLEET_TOKEN_SECRET) follow(tokens, settings);
  return tokens.get;
}

export function follow({ refresh }: Live<unknown>, settings: Settings): void {
  setInterval(refresh, (settings.SECRETS_REFRESH_SECONDS * 1000) / LOOKS_PER_PERIOD).unref();
}
