import { RosterKeeper } from '../fleet/roster-keeper.ts';
import type { Log } from '../telemetry/log.ts';
import type { Settings } from './settings.ts';
import { rosterAccess } from './store.ts';

/** Undefined without FLEET_ROSTER. The SDK is slow to load, so only a process that has a roster loads it. */
export async function openRoster(settings: Settings, log: Log): Promise<RosterKeeper | undefined> {
  if (!settings.FLEET_ROSTER) return undefined;
  const { S3RosterFile } = await import('../fleet/s3-roster-file.ts');
  const file = new S3RosterFile(rosterAccess(settings), settings.FLEET_ROSTER);
  return new RosterKeeper(file, Math.round(settings.FLEET_LEASE_SECONDS * 1000), log);
}
