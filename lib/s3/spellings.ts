import { posix } from 'node:path';
import type { Headers } from '../http/message.ts';
import type { Content } from './content.ts';
import { objectName, splitName } from './target.ts';

/** An empty segment, `.` or `..`, a backslash, which SeaweedFS reads as a slash, or MinIO's name for a folder. */
const UNTIDY = /\/(?:\/|\.\.?(?:\/|$))|\\|__XLDIR__$/;
/** MinIO keeps `dir/` under the name `dir__XLDIR__`, and takes that name from clients too. */
const MINIO_FOLDER = /__XLDIR__$/;
/** The endings that AWS reserves for the aliases of access points. */
const ALIAS = /^[^/]*(?:-s3alias|--ol-s3|--xa-s3|\.mrap)(?:\/|$)/;

/** Whether a bucket, or that of an object's name, is a second name for another. Nothing in it says for which. */
export function isAlias(name: string): boolean {
  return ALIAS.test(name);
}

/** A name, and each normalised name that a store could take it for, as MinIO takes `bucket//a` for `bucket/a`. */
export function spellingsOf(name: string): string[] {
  if (!UNTIDY.test(name) && !name.endsWith('/')) return [name];
  const tidied = [...new Set([name, name.replaceAll('\\', '/')])].flatMap((reading) => {
    const { bucket, key } = splitName(reading);
    // A store that normalises the whole path lets `..` leave the bucket. One that normalises only the key does not.
    return [reading, ...tidyings(key).map((tidy) => objectName({ bucket, key: tidy })), ...tidyings(reading)];
  });
  const asFolders = tidied.map((spelling) => spelling.replace(MINIO_FOLDER, '/'));
  return [...new Set([...tidied, ...asFolders, ...tidied.map(withoutLastSlash)])];
}

/**
 * Whether the store has answered with something that changes with no write to this name. SeaweedFS makes up an empty
 * object for a folder while that has objects in it. And for `a/`, rclone sends the bytes of `a`.
 */
export function isFolderOrAlias(name: string, { etag, size }: Content): boolean {
  return size === 0 ? etag === '""' || etag.endsWith('-0"') : name.endsWith('/');
}

/** SeaweedFS deletes `a` when it is told to delete `a/`, and rclone takes them for one object altogether. */
function withoutLastSlash(name: string): string {
  return splitName(name).key.length > 1 && name.endsWith('/') ? name.slice(0, -1) : name;
}

/** File systems and URLs disagree on `a//../b` and on `a/.`, so both readings count. */
function tidyings(path: string): string[] {
  const segments: string[] = [];
  for (const segment of path.replace(/(^|\/)\.\.?$/, '$&/').split('/')) {
    if (segment === '..') segments.pop();
    else if (segment !== '.') segments.push(segment);
  }
  return [path, segments.join('/')].map((reading) => posix.normalize(`/${reading}`).slice(1));
}

/**
 * Which names may be cached. A write cannot invalidate every spelling of its object with `//`, `\`, `.` or `..`. So such
 * names are cached only for a store that is known to treat each as a separate object: AWS, or Ceph. Nor can it
 * know the aliases of its bucket, so nothing is cached under those.
 */
export class CacheableNames {
  private storeKeepsNames: boolean;

  constructor(isAws: boolean) {
    this.storeKeepsNames = isAws;
  }

  has(name: string): boolean {
    return (this.storeKeepsNames || !UNTIDY.test(name)) && !isAlias(name);
  }

  /** Recognises Ceph by a header that it sends with every object. */
  learnFrom(answer: Headers): void {
    this.storeKeepsNames ||= answer['x-rgw-object-type'] !== undefined;
  }
}
