// The names that S3's API reference and CloudTrail give to requests. They are for logs: no access check relies on them.
import { type HttpRequest, isForm } from '../http/message.ts';
import { param, type Target } from './target.ts';

const VERBS: Record<string, string> = { GET: 'Get', HEAD: 'Head', PUT: 'Put', POST: 'Post', DELETE: 'Delete' };

/**
 * A row is a query parameter, the noun that follows the method's verb, and the methods whose names break that pattern.
 * The first row whose parameter the request has applies, and the last needs none.
 */
type Row = [parameter: string, noun: string, irregular?: Record<string, string>];

const OF_OBJECT: Row[] = [
  ['part', 'Part'],
  [
    'uploadId',
    '',
    { GET: 'ListParts', PUT: 'UploadPart', POST: 'CompleteMultipartUpload', DELETE: 'AbortMultipartUpload' },
  ],
  ['uploads', '', { POST: 'CreateMultipartUpload' }],
  ['acl', 'ObjectAcl'],
  ['annotationName', 'ObjectAnnotation'],
  ['annotation', 'ObjectAnnotation', { GET: 'ListObjectAnnotations' }],
  ['attributes', 'ObjectAttributes'],
  ['encryption', '', { PUT: 'UpdateObjectEncryption' }],
  ['legal-hold', 'ObjectLegalHold'],
  ['renameObject', '', { PUT: 'RenameObject' }],
  ['restore', '', { POST: 'RestoreObject' }],
  ['retention', 'ObjectRetention'],
  ['select', '', { POST: 'SelectObjectContent' }],
  ['tagging', 'ObjectTagging'],
  ['torrent', 'ObjectTorrent'],
  ['', 'Object', { POST: '' }],
];

const OF_BUCKET: Row[] = [
  ...'abac acl cors encryption location logging ownershipControls policy policyStatus replication requestPayment tagging versioning website'
    .split(' ')
    .map((name): Row => [name, `Bucket${name.replace(/^./, (first) => first.toUpperCase())}`]),
  ['accelerate', 'BucketAccelerateConfiguration'],
  ['analytics', 'BucketAnalyticsConfiguration'],
  ['default-storage-class', 'BucketDefaultStorageClass'],
  ['delete', '', { POST: 'DeleteObjects' }],
  ['intelligent-tiering', 'BucketIntelligentTieringConfiguration'],
  ['inventory', 'BucketInventoryConfiguration'],
  ['lifecycle', 'BucketLifecycleConfiguration', { DELETE: 'DeleteBucketLifecycle' }],
  ['list-type', '', { GET: 'ListObjectsV2' }],
  ['metadataAnnotationTable', '', { PUT: 'UpdateBucketMetadataAnnotationTableConfiguration' }],
  ['metadataConfiguration', 'BucketMetadataConfiguration', { POST: 'CreateBucketMetadataConfiguration' }],
  ['metadataInventoryTable', '', { PUT: 'UpdateBucketMetadataInventoryTableConfiguration' }],
  ['metadataJournalTable', '', { PUT: 'UpdateBucketMetadataJournalTableConfiguration' }],
  ['metadataTable', 'BucketMetadataTableConfiguration', { POST: 'CreateBucketMetadataTableConfiguration' }],
  ['metrics', 'BucketMetricsConfiguration'],
  ['notification', 'BucketNotificationConfiguration'],
  ['object-lock', 'ObjectLockConfiguration'],
  ['publicAccessBlock', 'PublicAccessBlock'],
  ['session', '', { GET: 'CreateSession' }],
  ['uploads', '', { GET: 'ListMultipartUploads' }],
  ['versions', '', { GET: 'ListObjectVersions' }],
  ['', 'Bucket', { GET: 'ListObjects', PUT: 'CreateBucket', POST: '' }],
];

const COPIES: Record<string, string> = { PutObject: 'CopyObject', UploadPart: 'UploadPartCopy' };
/** A bucket has many of each of these, and a GET with no `id` lists them. */
const ONE_OF_MANY = /^Get(Bucket(?:Analytics|IntelligentTiering|Inventory|Metrics)Configuration)$/;

/** Undefined for a request that S3 has no name for. `x-id` is ignored, since a client can put anything there. */
export function operationName(
  { method, headers }: Pick<HttpRequest, 'method' | 'headers'>,
  target: Target,
): string | undefined {
  const { bucket, key, params } = target;
  if (method === 'OPTIONS') return 'PreflightRequest';
  if (bucket === '') return method === 'GET' ? 'ListBuckets' : undefined;
  if (method === 'POST' && key === '' && isForm(headers)) return 'PostObject';
  const has = (name: string): boolean => param(params, name) !== undefined;
  const [, noun, irregular] = (key ? OF_OBJECT : OF_BUCKET).find(([name]) => name === '' || has(name)) as Row;
  const name = irregular?.[method] ?? (noun && VERBS[method] && `${VERBS[method]}${noun}`);
  if (!name) return undefined;
  if (copySourceOf(headers, target) !== undefined) return COPIES[name] ?? name;
  return has('id') ? name : name.replace(ONE_OF_MANY, 'List$1s');
}

/** As the client sent it. A presigned URL has it among its parameters. */
export function copySourceOf(headers: HttpRequest['headers'], { params }: Target): string | undefined {
  return headers['x-amz-copy-source'] ?? params.find(([name]) => name.toLowerCase() === 'x-amz-copy-source')?.[1];
}
