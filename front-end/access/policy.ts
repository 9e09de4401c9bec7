import { posix } from 'node:path';
import type { Headers } from '../../lib/http/message.ts';
import { SIGNATURE_PARAM } from '../../lib/s3/auth/claim.ts';
import { S3Error } from '../../lib/s3/errors.ts';
import { isAlias, spellingsOf } from '../../lib/s3/spellings.ts';
import {
  isBucketName,
  type ObjectAddress,
  objectName,
  param,
  percentDecodeLoosely,
  splitName,
  type Target,
} from '../../lib/s3/target.ts';
import type { UpstreamRequest } from '../../lib/s3/upstream/upstream.ts';
import { type ClientKey, hasFullRights } from '../../lib/settings/settings.ts';
import type { Store } from '../../lib/settings/store.ts';
import { amzFields, EVERYDAY_FIELD, hasUnknownField } from './fields.ts';
import type { Operation } from './operation.ts';

const NEEDS: Record<Operation, 'read' | 'write' | 'full'> = {
  'list-buckets': 'read',
  'locate-bucket': 'read',
  'list-objects': 'read',
  'read-object': 'read',
  upload: 'write',
  'write-object': 'write',
  'delete-objects': 'write',
  'govern-object': 'full',
  other: 'full',
};

/** Some clients send one of these with every upload, and neither opens an object to anybody new. */
const HARMLESS_ACL = /^(private|bucket-owner-full-control)$/;

/** Ceph and MinIO serve their admin APIs under paths that look like those of a bucket. */
const ADMIN_PATH = /^(admin|minio)(\/|$)/i;

/** Whether an object's name, or everything that starts with it, lies within an access key's prefixes. */
export function inScope({ prefixes }: { prefixes?: readonly string[] | undefined }, name: string): boolean {
  if (!prefixes) return true;
  // We never normalise `..` in an object key, but a store, or a proxy in front of it, might.
  const climbs = /(^|[/\\])\.\.([/\\\0;]|$)/.test(percentDecodeLoosely(name));
  return !climbs && prefixes.some((prefix) => name.startsWith(prefix));
}

/** Whether there is no object key, or one such as `.` or `/` of which a store that tidies paths leaves nothing. */
export function mayNameItsBucket({ key }: ObjectAddress): boolean {
  return posix.normalize(`/${key}`) === '/';
}

export function denied(why: string): S3Error {
  return new S3Error('AccessDenied', `Access Denied: ${why}.`);
}

export interface PolicyStore extends Pick<Store, 'isAws' | 'writable' | 'existing'> {
  has(bucket: string): boolean;
}

/** Who may do what on one store. S3 sees only the cache's identity, so this is the only check there is. */
export class AccessPolicy {
  constructor(
    private readonly roster: ObjectAddress | undefined,
    private readonly store: PolicyStore,
  ) {}

  /** A batch delete has its object keys in the body, so each goes through `checkObject` once that has been read. */
  check(key: ClientKey, method: string, operation: Operation, target: Target, headers: Headers): void {
    const { writable } = this.store;
    if (writable) checkWritable(writable, operation, target);
    if (method === 'PUT' && this.createsExistingBucket(key, target)) throw bucketExists();
    if (!this.trusts(key)) {
      checkLimited(key, operation, target, headers);
      // An access key with prefixes is already limited to the buckets that they name.
      if (!key.prefixes && !this.store.isAws && mayReachAdminApi(target))
        throw denied("this path may be the store's admin API, so it needs a key with a prefix that names the bucket");
    }
    if (target.key) this.checkReach(key, objectName(target));
    if (method === 'GET' || method === 'HEAD') return;

    for (const source of copySourcesOf(target, headers)) {
      this.checkReach(key, source);
      // The destination's store would look for the source among its own buckets, and might find one of that name.
      if (!source.startsWith('arn:') && !this.store.has(splitName(source).bucket)) throw copyBetweenStores();
    }
    const mayReachAnyKey = operation === 'other' && (method === 'POST' || target.key !== '');
    if (mayReachAnyKey && target.bucket.toLowerCase() === this.roster?.bucket.toLowerCase()) {
      throw denied("the cache does not know this operation, and this bucket holds the fleet's roster");
    }
  }

  mayRead(key: ClientKey, name: string): boolean {
    try {
      this.check(key, 'GET', 'read-object', { ...splitName(name), params: [] }, {});
      return true;
    } catch {
      return false;
    }
  }

  /** Whether the headers that the cache does not know are passed on. They could reach past any limit. */
  trusts(key: ClientKey): boolean {
    return hasFullRights(key) && !this.store.writable;
  }

  /** A header can make a DELETE remove all that starts with its name. */
  checkForwarded(request: UpstreamRequest): void {
    const { roster } = this;
    if (request.method !== 'DELETE' || !roster || !hasUnknownField(request)) return;
    if (spellingsOf(objectName(request)).some((name) => objectName(roster).startsWith(name)))
      throw denied("the cache does not know a header of this request, which may delete the fleet's roster");
  }

  /** Throws unless the access key may change this object. */
  checkObject(key: ClientKey, name: string): void {
    this.checkReach(key, name);
    if (!inScope({ prefixes: this.store.writable }, name)) throw readOnly();
  }

  /** rclone creates the bucket before it copies a file, and goes on only if that works or the bucket is its own. */
  private createsExistingBucket({ access, prefixes }: ClientKey, { bucket, key, params }: Target): boolean {
    const mayWriteThere = access !== 'read' && (prefixes?.some((prefix) => prefix.startsWith(`${bucket}/`)) ?? true);
    const creates = key === '' && params.every(([name]) => name === 'x-id');
    return creates && mayWriteThere && this.store.existing.includes(bucket);
  }

  private checkReach(key: ClientKey, name: string): void {
    if (!inScope(key, name)) throw denied("the object is outside this key's prefixes");
    if (this.roster && mayName(name, this.roster)) throw denied("the object is the fleet's roster");
  }
}

function readOnly(): S3Error {
  return denied('the cache is read-only here');
}

function bucketExists(): S3Error {
  return new S3Error('BucketAlreadyOwnedByYou', 'The bucket exists already, and you may write to it.');
}

/** An operation that needs full rights may change any object, so WRITABLE_PREFIXES forbids it for every access key. */
function checkWritable(prefixes: readonly string[], operation: Operation, target: Target): void {
  const needs = NEEDS[operation];
  if (needs === 'read') return;
  if (needs === 'full') throw denied('this cache allows only everyday operations on objects');
  const isWithin = target.key
    ? inScope({ prefixes }, objectName(target))
    : prefixes.some((prefix) => prefix.startsWith(`${target.bucket}/`));
  if (!isWithin) throw readOnly();
}

function copyBetweenStores(): S3Error {
  return new S3Error(
    'InvalidRequest',
    'The source and the destination of this copy are on different stores. Download the object and upload it instead.',
  );
}

function checkLimited(key: ClientKey, operation: Operation, target: Target, headers: Headers): void {
  const needs = NEEDS[operation];
  if (needs === 'full') throw denied('this operation needs a key with admin access and no prefixes');
  if (needs === 'write' && key.access === 'read') throw denied('this key may only read');
  for (const [name, value] of amzFields(target, headers)) {
    if (EVERYDAY_FIELD.test(name) || SIGNATURE_PARAM.test(name) || (name === 'x-amz-acl' && HARMLESS_ACL.test(value)))
      continue;
    throw denied(`${name} needs a key with admin access and no prefixes`);
  }
  // If a store or proxy normalised the path, a DELETE of `bucket/.` would delete the bucket.
  if (needs === 'write' && target.key && mayNameItsBucket(target))
    throw denied('an object named by dots and slashes alone needs a key with admin access and no prefixes');
  if (target.key || !key.prefixes) return;
  const bucket = `${target.bucket}/`;
  if (!key.prefixes.some((prefix) => prefix.startsWith(bucket)))
    throw denied("the bucket is outside this key's prefixes");
  if (operation === 'list-objects' && !inScope(key, bucket + (param(target.params, 'prefix') ?? ''))) {
    throw denied("a listing needs a prefix within this key's prefixes");
  }
}

function mayReachAdminApi(target: Target): boolean {
  if (!target.key.includes('..')) return ADMIN_PATH.test(target.bucket);
  return spellingsOf(objectName(target)).some((name) => ADMIN_PATH.test(name));
}

export function copySourcesOf(target: Target, headers: Headers): string[] {
  return amzFields(target, headers).flatMap(([name, value]) =>
    /^x-amz-copy.source$/.test(name) ? [...readingsOfCopySource(value)] : [],
  );
}

/**
 * Every object that a store might take a copy source to mean. Stores differ on `+`, on how often they decode, and on
 * whether they cut `?versionId` off before decoding, after it or not at all.
 */
function readingsOfCopySource(header: string): Set<string> {
  const source = header.replace(/^(\/|%2F)/i, '');
  const withoutVersion = (text: string): string => text.split('?')[0] as string;
  const spellings = [source, source.replaceAll('+', ' '), percentDecodeLoosely(source)];
  const readings = spellings.flatMap((text) => [
    percentDecodeLoosely(withoutVersion(text)),
    withoutVersion(percentDecodeLoosely(text)),
    percentDecodeLoosely(text),
  ]);
  if (!readings.every((name) => isBucketName(splitName(name).bucket) || name.startsWith('arn:'))) {
    throw new S3Error('InvalidArgument', 'Copy Source must mention the source bucket and key: sourcebucket/sourcekey.');
  }
  return new Set(readings);
}

/** Whether a store that decodes twice, normalises paths or has aliases could take `name` to mean this object. */
function mayName(name: string, object: ObjectAddress): boolean {
  if (!name.includes('%') && !name.includes(posix.basename(object.key))) return false;
  const tidy = (text: string): string => {
    const path = posix.normalize(`/${text.replace(/\0.*/s, '').replaceAll('\\', '/')}/`);
    const { bucket, key } = splitName(path.slice(1));
    return `${(isAlias(bucket) ? object.bucket : bucket).toLowerCase()}/${key}`;
  };
  return [name, percentDecodeLoosely(name)].some((reading) => tidy(reading) === tidy(objectName(object)));
}
