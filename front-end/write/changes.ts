import type { Scope } from '../../lib/fleet/peer.ts';
import type { DeletedObject } from '../../lib/s3/delete-list.ts';
import { isAlias, spellingsOf } from '../../lib/s3/spellings.ts';
import { objectName } from '../../lib/s3/target.ts';
import type { UpstreamRequest } from '../../lib/s3/upstream/upstream.ts';
import { hasUnknownField } from '../access/fields.ts';
import type { Operation } from '../access/operation.ts';
import { copySourcesOf } from '../access/policy.ts';

/** What a request to the store may change. Undefined if it is not a write. */
export function changedBy(request: UpstreamRequest, operation: Operation): Scope | undefined {
  const { method, bucket, key, params } = request;
  if (method === 'GET' || method === 'HEAD' || bucket === '') return undefined;
  const changesOneObject = operation === 'write-object' || operation === 'govern-object';
  const hasOddHeader = hasUnknownField(request);
  if (!changesOneObject && !hasOddHeader && operation !== 'other') return undefined;
  const names = [
    ...(key ? [objectName(request)] : []),
    ...(hasOddHeader ? copySourcesOf(request, request.headers) : []),
  ];
  return {
    names: [...new Set(names.flatMap(spellingsOf))],
    prefixes: prefixesChanged(bucket, hasOddHeader || operation === 'other'),
    // rclone creates the bucket before each copy. That changes no object, but makes remembered 404s out of date.
    onlyMissing: method === 'PUT' && key === '' && !hasOddHeader && params.every(([name]) => name === 'x-id'),
    created: changesOneObject && method !== 'DELETE',
  };
}

/** What a batch delete may change. `authorise` throws for an object that the client may not delete. */
export function deletedBy(request: UpstreamRequest, list: DeletedObject[], authorise: (name: string) => void): Scope {
  const { bucket } = request;
  const names = list.map(({ key }) => objectName({ bucket, key }));
  for (const name of names) authorise(name);
  return {
    names: [...new Set(names.flatMap(spellingsOf))],
    prefixes: prefixesChanged(bucket, hasUnknownField(request)),
  };
}

/** What we do not understand may change its whole bucket. An alias may stand for any bucket. */
function prefixesChanged(bucket: string, isUnknown: boolean): string[] {
  if (isAlias(bucket)) return [''];
  return isUnknown ? [`${bucket}/`] : [];
}
