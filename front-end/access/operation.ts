import { type HttpRequest, isForm } from '../../lib/http/message.ts';
import { LISTING_PARAMS } from '../../lib/s3/parameters.ts';
import { param, type Target } from '../../lib/s3/target.ts';
import { OVERRIDE_PARAM } from '../read/read-request.ts';
import { amzFields } from './fields.ts';

/**
 * What a request does, as far as rights and invalidation care. Whatever is not recognised is `other`, which needs full
 * rights and is assumed to change its whole bucket, so a new S3 operation works, and is safe, without new code.
 */
export type Operation =
  | 'list-buckets'
  | 'locate-bucket'
  | 'list-objects'
  | 'read-object'
  /** The multipart calls that publish nothing. */
  | 'upload'
  | 'write-object'
  /** Changes one object but needs full rights: ACLs, retention, legal holds, and restores (may write elsewhere). */
  | 'govern-object'
  | 'delete-objects'
  | 'other';

interface Shape {
  operation: Operation;
  /** Must all be there. */
  required: string[];
  optional: string[];
}

function shape(operation: Operation, required = '', optional = ''): Shape {
  const words = (list: string): string[] => list.split(' ').filter((word) => word !== '');
  return { operation, required: words(required), optional: words(optional) };
}

/** By method and level. A request matches a shape only if it has no other parameters. */
const SHAPES: Record<string, Shape[]> = {
  'GET service': [shape('list-buckets', '', LISTING_PARAMS.buckets)],
  'HEAD bucket': [shape('locate-bucket')],
  'GET bucket': [
    shape('locate-bucket', 'location'),
    shape('list-objects', '', LISTING_PARAMS.objects),
    shape('list-objects', 'versions', LISTING_PARAMS.versions),
    shape('list-objects', 'uploads', LISTING_PARAMS.uploads),
  ],
  'POST bucket': [shape('delete-objects', 'delete')],
  'HEAD object': [shape('read-object', '', 'versionId partNumber')],
  'GET object': [
    shape('read-object', '', 'versionId partNumber'),
    shape('read-object', 'tagging', 'versionId'),
    shape('read-object', 'attributes', 'versionId'),
    shape(
      'read-object',
      'annotation',
      'versionId annotationName annotation-prefix max-annotation-results continuation-token',
    ),
    shape('upload', 'part uploadId partNumber'),
    shape('upload', 'uploadId', LISTING_PARAMS.parts),
  ],
  'PUT object': [
    shape('write-object'),
    shape('write-object', 'tagging', 'versionId'),
    shape('write-object', 'annotation annotationName', 'versionId'),
    shape('upload', 'uploadId partNumber'),
    ...['acl', 'retention', 'legal-hold', 'encryption'].map((name) => shape('govern-object', name, 'versionId')),
  ],
  'POST object': [
    shape('upload', 'uploads'),
    shape('write-object', 'uploadId'),
    shape('govern-object', 'restore', 'versionId'),
    shape('read-object', 'select select-type'),
  ],
  'DELETE object': [
    shape('write-object', '', 'versionId tagging'),
    shape('write-object', 'annotation annotationName', 'versionId'),
    shape('upload', 'uploadId'),
  ],
};

/**
 * What the parameters that select an operation may hold. A store that finds another value may overlook the parameter:
 * to MinIO, `?location=%0A` is a listing, and `DELETE ?uploadId=%0A` deletes the object.
 */
const SELECTING_VALUES: Record<string, RegExp> = {
  uploadId: /^[!-~]+$/,
  partNumber: /^\d{1,9}$/,
  'select-type': /^2$/,
  annotationName: /^\P{Cc}+$/u,
};
/** For those that take no value. Some clients give them one anyway, as in `?uploads=1`. */
const NO_VALUE = /^\w*$/;

/** Headers that let a write change other objects than its own: S3's rename, and MinIO's unpacking of archives. */
const WIDE_REACH = /^x-amz-(rename-source|meta-snowball-auto-extract)/;

export function classify({ method, headers, body }: HttpRequest, target: Target): Operation {
  const level = target.key ? 'object' : target.bucket ? 'bucket' : 'service';
  const reads = method === 'GET' || method === 'HEAD';
  const names = target.params
    .map(([name]) => name)
    .filter((name) => name !== 'x-id' && !/^x-amz-/i.test(name) && !(reads && OVERRIDE_PARAM.test(name)));
  const selects = (name: string): boolean =>
    (SELECTING_VALUES[name] ?? NO_VALUE).test(param(target.params, name) ?? '');
  const found = SHAPES[`${method} ${level}`]?.find(
    ({ required, optional }) =>
      required.every((name) => names.includes(name) && selects(name)) &&
      names.every((name) => required.includes(name) || optional.includes(name)),
  );
  // Stores differ on which of two repeated parameters wins.
  const ambiguous = new Set(names).size < names.length;
  const wide = !reads && amzFields(target, headers).some(([name]) => WIDE_REACH.test(name));
  // Some stores treat any posted form as an upload to the object that the form names, whatever the URL says. But a POST
  // to an object with no body is not a form: its content type is for the multipart upload that it starts.
  const form = method === 'POST' && isForm(headers) && (level === 'bucket' || body !== undefined);
  return !found || ambiguous || wide || form ? 'other' : found.operation;
}
