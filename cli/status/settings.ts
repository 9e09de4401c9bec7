// The settings that the status page lists.
import { describeSettings } from '../../lib/settings/describe.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Report, Role } from './report.ts';

const OF_NODES =
  /^(CACHE_(SHARDS|MAX_(ENTRIES|OBJECT_SIZE_BYTES)|BLOCK_SIZE_BYTES|(TTL|TTI|NEGATIVE_TTL)_SECONDS|REVALIDATE|DISK_.*)|FLEET_((LISTEN|ADVERTISE)_ADDR|HANDOVER_SECONDS))$/;
const OF_FRONT_ENDS =
  /^(LISTEN_ADDR|VIRTUAL_HOST_DOMAINS|TLS_.*|WORKER_THREADS|MAX_REQUESTS|CLIENT_.*|(PUBLIC|WRITABLE)_PREFIXES|CACHE_(ENABLED|DRYRUN|IGNORED_PARAMS|LOCAL_SIZE_BYTES)|FLEET_GRANTS|EVENTS_EXPECTED|ACCESS_LOG|TRUSTED_PROXIES)$/;

/** One file often serves a whole fleet, and every setting has a default. Neither makes it count in this process. */
function isUsed(name: string, role: Role, { WORKER_THREADS }: Settings): boolean {
  if (role === 'node') return !OF_FRONT_ENDS.test(name);
  // It only sizes a front end's buffers, and would be taken for the size of the cache.
  if (role === 'front-end') return !OF_NODES.test(name) && name !== 'CACHE_MAX_SIZE_BYTES';
  if (role === 'alone') return !name.startsWith('FLEET_') && (name !== 'CACHE_LOCAL_SIZE_BYTES' || WORKER_THREADS > 1);
  return true;
}

/** `describeSettings` hides secrets. This also hides the settings that name buckets and objects. */
export function publicSettings(settings: Settings, role: Role): Report['settings'] {
  const entries = Object.entries(describeSettings(settings))
    .filter(([name]) => isUsed(name, role, settings))
    .map(([name, value]) => {
      const namesObjects = name.endsWith('_PREFIXES') || String(value).startsWith('s3://');
      return [name, namesObjects ? '(set)' : value];
    });
  return Object.fromEntries(entries);
}
