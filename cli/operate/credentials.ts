// `s3-cache credentials`: a credential_process that trades the caller's AWS identity for a temporary access key.
import { defaultProvider } from '@aws-sdk/credential-provider-node';
import type { ProcessCredentials } from '../../lib/fleet/operations.ts';
import { makeProof, type StsPlace } from '../../lib/s3/auth/identity-proof.ts';
import { type Credentials, canonicalQuery } from '../../lib/s3/auth/sigv4.ts';
import { Client } from './client.ts';
import { printJson } from './terminal.ts';

export interface CredentialsFlags {
  endpoint: URL;
  timeout: number;
  profile?: string;
}

/** Set for whatever the search for an identity starts. AWS_PROFILE may well name the profile that runs this command. */
const SEARCHING = 'S3_CACHE_LOOKS_FOR_AN_IDENTITY';

const NO_KEY: Credentials = { accessKeyId: '', secretAccessKey: '' };

export async function credentials({ endpoint, timeout, profile }: CredentialsFlags): Promise<void> {
  const identity = await findIdentity(profile);
  const cache = new Client({ endpoint, region: '', key: NO_KEY, timeoutMs: timeout * 1000 });
  const { sts } = await cache.operate<{ sts: StsPlace }>('GET', 'credentials', [], 'sts', { unsigned: true });
  const body = Buffer.from(canonicalQuery(Object.entries(makeProof(identity, sts, endpoint.host))));
  printJson(
    await cache.operate<ProcessCredentials>('POST', 'credentials', [], 'SessionToken', { unsigned: true, body }),
  );
}

async function findIdentity(profile: string | undefined): Promise<Credentials> {
  if (process.env[SEARCHING]) throw new Error('This profile is that of the cache, and has no AWS identity');
  process.env[SEARCHING] = 'true';
  // With AWS_PROFILE set, the SDK would skip the identity in the environment. The AWS CLI takes that one first.
  if (process.env.AWS_ACCESS_KEY_ID && process.env.AWS_SECRET_ACCESS_KEY) delete process.env.AWS_PROFILE;
  return defaultProvider(profile ? { profile } : {})().catch((cause: unknown) => {
    throw new Error('Found no AWS identity. Name the profile that has one with --profile', { cause });
  });
}
