import { createHmac } from 'node:crypto';
import type { Credentials } from '../../lib/s3/auth/sigv4.ts';
import { sameSignature } from '../../lib/s3/auth/verifier.ts';
import { S3Error } from '../../lib/s3/errors.ts';
import { type ClientKey, type ClientRole, hasFullRights } from '../../lib/settings/settings.ts';
import { denied } from './policy.ts';

export interface TemporaryKey extends ClientKey {
  role: string;
  /** The caller's ARN as STS gave it, which includes the name of the role's session. */
  caller: string;
  sessionToken: string;
  expiresAt: number;
}

const LIFE_MS = 3600_000;
const ID_PREFIX = 'S3CT';
const MAX_REMEMBERED = 4096;

/**
 * Temporary access keys for CLIENT_ROLES. The session token holds the role and the expiry, and the id and the secret
 * are derived from it, so any front end can check a key with no stored state. The derivation uses the secret of an
 * access key with full rights: every front end has it, and anybody else who has it gains nothing by forging keys.
 */
export class TemporaryKeys {
  private readonly remembered = new Map<string, TemporaryKey>();
  private readonly roles: readonly ClientRole[];
  private readonly secrets: readonly string[];

  constructor(roles: readonly ClientRole[], keys: readonly ClientKey[]) {
    this.roles = roles;
    this.secrets = keys.filter(hasFullRights).map(({ secretAccessKey }) => secretAccessKey);
  }

  issue(role: string, caller: string): TemporaryKey {
    const [secret] = this.secrets;
    if (!secret) throw denied('CLIENT_ROLES needs a client key with admin access and no prefixes, and there is none');
    const expiresAt = Math.floor((Date.now() + LIFE_MS) / 1000) * 1000;
    return this.open(Buffer.from(JSON.stringify([role, caller, expiresAt])).toString('base64url'), secret);
  }

  /** Undefined if the id is not that of a temporary key. */
  find(accessKeyId: string, sessionToken: string): TemporaryKey | undefined {
    if (!accessKeyId.startsWith(ID_PREFIX)) return undefined;
    const known = this.remembered.get(sessionToken);
    const key = known?.accessKeyId === accessKeyId ? known : this.check(accessKeyId, sessionToken);
    if (Date.now() >= key.expiresAt) throw new S3Error('ExpiredToken', 'The provided token has expired.');
    return key;
  }

  /** The token is parsed only after the id has proved that we issued it. */
  private check(accessKeyId: string, sessionToken: string): TemporaryKey {
    const secret = this.secrets.find((it) => sameSignature(derive(sessionToken, it).accessKeyId, accessKeyId));
    if (!secret) throw new S3Error('InvalidToken', 'The provided token is malformed or otherwise invalid.');
    const key = this.open(sessionToken, secret);
    if (this.remembered.size >= MAX_REMEMBERED) this.remembered.clear();
    this.remembered.set(sessionToken, key);
    return key;
  }

  private open(sessionToken: string, secret: string): TemporaryKey {
    const [role, caller, expiresAt] = JSON.parse(Buffer.from(sessionToken, 'base64url').toString());
    const listed = this.roles.find(({ arn }) => arn === role);
    if (!listed) throw denied(`${role} is not in CLIENT_ROLES`);
    const { arn: _, ...rights } = listed;
    return { ...rights, ...derive(sessionToken, secret), role, caller, sessionToken, expiresAt };
  }
}

function derive(sessionToken: string, secret: string): Omit<Credentials, 'sessionToken'> {
  const digest = createHmac('sha512', `s3-cache temporary key ${secret}`).update(sessionToken).digest();
  return {
    accessKeyId: ID_PREFIX + digest.toString('hex', 0, 16).toUpperCase(),
    secretAccessKey: digest.toString('base64url', 32, 62),
  };
}
