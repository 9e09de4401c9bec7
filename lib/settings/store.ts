// How the settings describe the stores behind the cache.

import type { Credentials } from '../s3/auth/sigv4.ts';
import type { StoreAccess } from '../s3/upstream/http-upstream.ts';
import { createLog } from '../telemetry/log.ts';
import { proxyFor } from './proxy.ts';
import { RenewedKey } from './renewed-key.ts';
import { isAwsEndpoint, type Route } from './routes.ts';
import { loadUpstreamKey } from './secrets.ts';
import type { Settings } from './settings.ts';

export interface Store extends StoreAccess {
  /** Empty for the store of UPSTREAM_ENDPOINT, which has all other buckets. */
  buckets: readonly string[];
  isAws: boolean;
  /** How much it may take of each budget that requests to the stores have in common. */
  share: number;
  /** All that clients may change. Undefined if their keys alone decide. */
  writable: readonly string[] | undefined;
  /** Buckets that are known to exist, so that nobody needs the right to create them. */
  existing: readonly string[];
  settingNames: SettingNames;
}

/** For messages that say what to change. `newKey` is for a process that has no identity at all. */
type SettingNames = Record<'endpoint' | 'region' | 'key' | 'secret' | 'newKey' | 'keySecret' | 'virtualHosts', string>;

export const MAIN_NAMES = {
  endpoint: 'UPSTREAM_ENDPOINT',
  region: 'UPSTREAM_REGION',
  key: 'UPSTREAM_ACCESS_KEY_ID',
  secret: 'UPSTREAM_SECRET_ACCESS_KEY',
  newKey: 'UPSTREAM_ACCESS_KEY_ID',
  keySecret: 'UPSTREAM_KEY_SECRET',
  virtualHosts: 'UPSTREAM_VIRTUAL_HOSTS',
};
const ROUTE_NAMES = {
  endpoint: 'its endpoint in UPSTREAM_ROUTES',
  region: 'its region in UPSTREAM_ROUTES',
  key: 'its accessKeyId in UPSTREAM_ROUTES',
  secret: 'its secretAccessKey in UPSTREAM_ROUTES',
  newKey: 'its accessKeyId in UPSTREAM_ROUTES',
  keySecret: 'UPSTREAM_ROUTES',
  virtualHosts: 'its virtualHosts in UPSTREAM_ROUTES',
};
const OWN_IDENTITY = "the process's AWS identity, which comes from AWS_ACCESS_KEY_ID, a profile or a role";
const ROSTER_NAMES = {
  ...ROUTE_NAMES,
  endpoint: 'FLEET_ROSTER_ENDPOINT',
  region: 'FLEET_ROSTER_REGION',
  newKey: 'AWS_ACCESS_KEY_ID',
};

/** So that two sick stores still leave room for the others. */
const SHARE_OF_ONE_AMONG_SEVERAL = 1 / 3;

/** One thing for each store, found by bucket. */
export class PerStore<T> {
  /** That of UPSTREAM_ENDPOINT is the first. */
  readonly all: readonly T[];
  private readonly routed = new Map<string, T>();

  constructor(settings: Settings, make: (store: Store) => T) {
    this.all = storesOf(settings).map((store) => {
      const made = make(store);
      for (const bucket of store.buckets) this.routed.set(bucket, made);
      return made;
    });
  }

  of(bucket: string): T {
    return this.routed.get(bucket) ?? (this.all[0] as T);
  }
}

export function storesOf(settings: Settings): Store[] {
  const { UPSTREAM_ROUTES: routes = [] } = settings;
  const main = toStore(settings, MAIN_NAMES, {
    buckets: [],
    endpoint: settings.UPSTREAM_ENDPOINT,
    // Read for each request, because a reload may change them.
    get accessKeyId(): string | undefined {
      return settings.UPSTREAM_ACCESS_KEY_ID;
    },
    get secretAccessKey(): string | undefined {
      return settings.UPSTREAM_SECRET_ACCESS_KEY;
    },
    keySecret: settings.UPSTREAM_KEY_SECRET,
    anonymous: settings.UPSTREAM_ANONYMOUS,
    virtualHosts: settings.UPSTREAM_VIRTUAL_HOSTS,
  });
  return [main, ...routes.map((route) => toStore(settings, ROUTE_NAMES, route))];
}

/** The roster is on the store of its bucket, unless it has a place of its own. There the process uses its AWS identity. */
export function rosterAccess(settings: Settings, bucket: string): Store {
  const { FLEET_ROSTER_REGION: region, FLEET_ROSTER_ENDPOINT: endpoint } = settings;
  if (region || endpoint) return toStore(settings, ROSTER_NAMES, { buckets: [bucket], region, endpoint });
  return new PerStore(settings, (store) => store).of(bucket);
}

export function awsEndpoint(service: 's3' | 'sts', region: string): URL {
  const topLevel = region.startsWith('cn-') ? 'com.cn' : region.startsWith('eusc-') ? 'eu' : 'com';
  return new URL(`https://${service}.${region}.amazonaws.${topLevel}`);
}

function toStore(settings: Settings, names: SettingNames, route: Route): Store {
  const region = route.region ?? settings.UPSTREAM_REGION;
  const endpoint = route.endpoint ?? awsEndpoint('s3', region);
  return {
    buckets: route.buckets,
    settingNames: namesInUse(names, route),
    endpoint,
    region,
    virtualHosts: route.virtualHosts,
    proxy: proxyFor(endpoint, settings),
    credentials: route.anonymous ? undefined : credentialSource(route, names, settings),
    isAws: isAwsEndpoint(endpoint),
    share: settings.UPSTREAM_ROUTES?.length ? SHARE_OF_ONE_AMONG_SEVERAL : 1,
    writable: settings.WRITABLE_PREFIXES,
    existing: settings.EXISTING_BUCKETS ?? [],
  };
}

function credentialSource(route: Route, names: SettingNames, settings: Settings): StoreAccess['credentials'] {
  const { keySecret } = route;
  const renewed = new RenewedKey(
    keySecret ? () => loadUpstreamKey(names.keySecret, keySecret) : findAwsIdentity,
    settings.SECRETS_REFRESH_SECONDS * 1000,
    (error) =>
      createLog(settings.LOG_LEVEL).warn({ error }, "The store's key cannot be renewed, so the last one stays in use"),
  );
  return async (refused) => {
    const { accessKeyId, secretAccessKey } = route;
    return accessKeyId && secretAccessKey ? { accessKeyId, secretAccessKey } : renewed.get(refused);
  };
}

/** A chain of the SDK never reads a profile twice, so each search takes a new one. */
async function findAwsIdentity(): Promise<Credentials> {
  const { defaultProvider } = await import('@aws-sdk/credential-provider-node');
  return defaultProvider({ ignoreCache: true })();
}

/** Advice about a key must name the place that it came from. */
function namesInUse(names: SettingNames, { accessKeyId, keySecret }: Route): SettingNames {
  const source = keySecret ? `the secret that ${names.keySecret} names` : OWN_IDENTITY;
  return accessKeyId ? names : { ...names, key: source, secret: source };
}
