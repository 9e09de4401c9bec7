// How the settings describe the store behind the cache.
import { HttpUpstream } from '../s3/http-upstream.ts';
import type { Credentials } from '../s3/sigv4.ts';
import type { Settings } from './settings.ts';

export interface StoreAccess {
  endpoint: URL;
  region: string;
  credentials(): Promise<Credentials>;
}

export function storeAccess(settings: Settings): StoreAccess {
  const region = settings.UPSTREAM_REGION;
  const aws = `https://s3.${region}.amazonaws.com${region.startsWith('cn-') ? '.cn' : ''}`;
  return { endpoint: settings.UPSTREAM_ENDPOINT ?? new URL(aws), region, credentials: credentialSource(settings) };
}

export function connectUpstream(settings: Settings): HttpUpstream {
  return new HttpUpstream({ ...storeAccess(settings), timeoutMs: settings.UPSTREAM_TIMEOUT_SECONDS * 1000 });
}

/** The SDK's chain remembers temporary credentials, and renews them in the background before they expire. */
function credentialSource(settings: Settings): () => Promise<Credentials> {
  const { UPSTREAM_ACCESS_KEY_ID: accessKeyId, UPSTREAM_SECRET_ACCESS_KEY: secretAccessKey } = settings;
  if (accessKeyId && secretAccessKey) return async () => ({ accessKeyId, secretAccessKey });
  let chain: Promise<() => Promise<Credentials>> | undefined;
  return async () => {
    chain ??= import('@aws-sdk/credential-provider-node').then(({ defaultProvider }) => defaultProvider());
    return (await chain)();
  };
}
