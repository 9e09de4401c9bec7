// How the settings describe the store behind the cache.

import type { Credentials } from '../s3/auth/sigv4.ts';
import { HttpUpstream, type StoreAccess } from '../s3/upstream/http-upstream.ts';
import { upstreamKey } from './secrets.ts';
import type { Settings } from './settings.ts';

export function storeAccess(settings: Settings): StoreAccess {
  const region = settings.UPSTREAM_REGION;
  const aws = `https://s3.${region}.amazonaws.com${region.startsWith('cn-') ? '.cn' : ''}`;
  return { endpoint: settings.UPSTREAM_ENDPOINT ?? new URL(aws), region, credentials: credentialSource(settings) };
}

/** The roster is on the store, unless it has a place of its own. There the process uses its own AWS identity. */
export function rosterAccess(settings: Settings): StoreAccess {
  const { FLEET_ROSTER_REGION, FLEET_ROSTER_ENDPOINT } = settings;
  if (!FLEET_ROSTER_REGION && !FLEET_ROSTER_ENDPOINT) return storeAccess(settings);
  return storeAccess({
    ...settings,
    UPSTREAM_REGION: FLEET_ROSTER_REGION ?? settings.UPSTREAM_REGION,
    UPSTREAM_ENDPOINT: FLEET_ROSTER_ENDPOINT,
    UPSTREAM_ACCESS_KEY_ID: undefined,
    UPSTREAM_KEY_SECRET: undefined,
  });
}

export function connectUpstream(settings: Settings): HttpUpstream {
  return new HttpUpstream({ ...storeAccess(settings), timeoutMs: settings.UPSTREAM_TIMEOUT_SECONDS * 1000 });
}

/** The SDK's chain remembers temporary credentials, and renews them in the background before they expire. */
function credentialSource(settings: Settings): () => Promise<Credentials> {
  const { UPSTREAM_ACCESS_KEY_ID: accessKeyId, UPSTREAM_SECRET_ACCESS_KEY: secretAccessKey } = settings;
  if (accessKeyId && secretAccessKey) return async () => ({ accessKeyId, secretAccessKey });
  if (settings.UPSTREAM_KEY_SECRET) return upstreamKey(settings.UPSTREAM_KEY_SECRET, settings);
  let chain: Promise<() => Promise<Credentials>> | undefined;
  return async () => {
    chain ??= import('@aws-sdk/credential-provider-node').then(({ defaultProvider }) => defaultProvider());
    return (await chain)();
  };
}
