import type { Scope } from '../../lib/fleet/peer.ts';
import { parseDeleteList } from '../../lib/s3/delete-list.ts';
import { spellingsOf } from '../../lib/s3/spellings.ts';
import { objectName, type Target } from '../../lib/s3/target.ts';
import type { Operation } from '../access/operation.ts';

/** What a request may change. Undefined if it is not a write. */
export function changedBy(method: string, operation: Operation, target: Target): Scope | undefined {
  const changesOneObject = operation === 'write-object' || operation === 'govern-object';
  const changesBucket = operation === 'other' && method !== 'GET' && method !== 'HEAD' && target.bucket !== '';
  if (!changesOneObject && !changesBucket) return undefined;
  return {
    names: target.key ? spellingsOf(objectName(target)) : [],
    prefixes: changesBucket ? [`${target.bucket}/`] : [],
    // rclone creates the bucket before each copy. That changes no object, but makes remembered 404s out of date.
    onlyMissing: method === 'PUT' && target.key === '' && target.params.every(([name]) => name === 'x-id'),
    created: changesOneObject && method !== 'DELETE',
  };
}

/** What a batch delete may change. `authorise` throws for an object that the client may not delete. */
export function deletedBy(bucket: string, list: Buffer, authorise: (name: string) => void): Scope {
  const names = parseDeleteList(list).map(({ key }) => objectName({ bucket, key }));
  for (const name of names) authorise(name);
  return { names: [...new Set(names.flatMap(spellingsOf))], prefixes: [] };
}
