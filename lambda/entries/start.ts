import { type Live, liveTokens } from '../../lib/settings/secrets.ts';
import { loadSettings, type Role, type Settings } from '../../lib/settings/settings.ts';
import { CloudWatchExporter } from '../../lib/telemetry/cloudwatch.ts';
import { type Context, createContext } from '../../lib/wiring/context.ts';
import { connectFleet, type FleetConnection } from '../../lib/wiring/fleet.ts';

export interface Deployed extends FleetConnection {
  settings: Settings;
  context: Context;
  /** A frozen function has no timers, so it refreshes its secrets before it does any work. */
  tokens: Live<readonly string[]>;
  cloudWatch: CloudWatchExporter | undefined;
}

/** What every deployed function does once, while Lambda initialises it. */
export async function startFunction(role: Role): Promise<Deployed> {
  // A function is frozen between its requests, so every write would have to outwait its grants.
  const settings = { ...loadSettings(process.env, role), FLEET_GRANTS: false };
  const context = createContext(settings);
  const cloudWatch = settings.CLOUDWATCH_SERVICE ? new CloudWatchExporter(settings.CLOUDWATCH_SERVICE) : undefined;
  const tokens = await liveTokens(settings, context.log);
  return { ...connectFleet(settings, context, { tokens: tokens.get }), settings, context, tokens, cloudWatch };
}
