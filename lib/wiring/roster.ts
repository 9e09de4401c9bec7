import { RosterKeeper } from '../fleet/roster-keeper.ts';
import { S3RosterFile } from '../fleet/s3-roster-file.ts';
import type { Role, Settings } from '../settings/settings.ts';
import { rosterAccess } from '../settings/store.ts';
import type { Log } from '../telemetry/log.ts';

/** Undefined without FLEET_ROSTER. */
export function openRoster(settings: Settings, log: Log, role: Role = 'front-end'): RosterKeeper | undefined {
  if (!settings.FLEET_ROSTER) return undefined;
  const file = new S3RosterFile(rosterAccess(settings, settings.FLEET_ROSTER.bucket), settings.FLEET_ROSTER);
  return new RosterKeeper(file, Math.round(settings.FLEET_LEASE_SECONDS * 1000), log, role === 'node');
}
