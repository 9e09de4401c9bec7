// The logs that are written in JSON: S3's access log, CloudTrail's data events, CloudFront's log, and the cache's own access log.
import { MiB } from '../../../lib/memory/bytes.ts';
import { lengthOf, parseRange } from '../../../lib/s3/range.ts';
import { percentDecodeLoosely, splitName } from '../../../lib/s3/target.ts';
import type { Visit } from '../accesses.ts';
import { fromCloudFront } from './cloudfront.ts';
import { type Fields, numberIn, textOf, timeIn } from './fields.ts';
import { splitJsonObjects } from './json-objects.ts';
import type { Notebook } from './notes.ts';
import { accessOf, type LoggedRequest, versionIn } from './request.ts';
import { TraceError, type TraceText } from './text.ts';

const OPENING = /"(Records|eventName|bucket_name|key_name|cs-uri-stem|msg)"\s*:/;
/** CloudTrail does not say whether a read had a range. Tools that download in parts use parts of at least this size. */
const SMALLEST_PART_BYTES = 5 * MiB;
/** The bypass reasons that no choice of settings would turn into a hit. */
const NEVER_CACHED = /^(request|no-store|uncacheable|)$/;

export function isJsonLog(opening: string): boolean {
  return OPENING.test(opening);
}

export function readJsonLog({ chunks }: TraceText, visit: Visit, notebook: Notebook): Promise<void> {
  const skip = (error: unknown): void => notebook.skip('skippedLines', error);
  const take = (text: string, line: number): void => {
    try {
      const request = requestOf(JSON.parse(text));
      if (request) visit(accessOf(request));
    } catch (error) {
      if (error instanceof SyntaxError) skip(new TraceError('the record is not valid JSON', line));
      else skip(error instanceof TraceError ? new TraceError(error.message, line) : error);
    }
  };
  return splitJsonObjects(chunks, take, skip);
}

/** Undefined for the cache's other log lines, which are not about a request. */
function requestOf(record: Fields): LoggedRequest | undefined {
  if ('cs-uri-stem' in record) return fromCloudFront(record);
  if ('eventName' in record) return fromCloudTrail(record);
  if ('operation' in record && ('key_name' in record || 'bucket_name' in record)) return fromS3(record);
  if (record.msg === 'Object in a batch') return { ...fromCache(record), operation: 'DeleteObject' };
  if ('msg' in record) return record.msg === 'Request' ? fromCache(record) : undefined;
  throw new TraceError("the record is not from an S3 access log, CloudTrail, CloudFront or the cache's access log");
}

function fromS3(record: Fields): LoggedRequest {
  return {
    operation: textOf(record.operation),
    bucket: textOf(record.bucket_name),
    key: textOf(record.key_name),
    version: versionIn(textOf(record.request_uri)),
    status: numberIn(record, 'http_status'),
    sent: numberIn(record, 'bytes_sent_size') ?? 0,
    size: numberIn(record, 'object_size'),
    time: timeIn(record, 'request_time'),
  };
}

function fromCloudTrail(record: Fields): LoggedRequest {
  const { bucketName, key, versionId } = (record.requestParameters ?? {}) as Fields;
  const operation = textOf(record.eventName);
  const error = textOf(record.errorCode);
  const sent = numberIn((record.additionalEventData ?? {}) as Fields, 'bytesTransferredOut');
  if (operation === 'GetObject' && !error && sent === undefined)
    throw new TraceError('the event has no additionalEventData.bytesTransferredOut');
  const success = (sent ?? 0) >= SMALLEST_PART_BYTES ? 206 : 200;
  return {
    operation,
    bucket: textOf(bucketName),
    key: textOf(key),
    version: textOf(versionId),
    status: error === '' ? success : error === 'NotModified' ? 304 : 400,
    sent,
    time: timeIn(record, 'eventTime'),
  };
}

function fromCache(record: Fields): LoggedRequest {
  const path = percentDecodeLoosely(textOf(record.path).slice(1));
  const address = record.bucket ? { bucket: textOf(record.bucket), key: path } : splitName(path);
  const [bucket, key] = [address.bucket, String(record.key ?? address.key)];
  const method = textOf(record.method);
  const range = textOf(record.range);
  const sent = numberIn(record, 'bytes') ?? 0;
  const request = { bucket, key, range, sent, status: numberIn(record, 'status'), time: timeIn(record, 'time') };
  // The log has no query string. A GET such as `?tagging` shows as a bypass with no reason.
  const isRead = method === 'GET' || method === 'HEAD';
  if (!isRead) return { ...request, operation: textOf(record.operation) || method };
  if (record.cache === 'BYPASS' && NEVER_CACHED.test(textOf(record.reason))) return { ...request, operation: '' };
  if (record.complete === false && request.status === 200 && method === 'GET')
    return { ...request, operation: method, status: 206, range: 'bytes=0-' };

  // The log has no object size either, but a range that came back short has reached the end of the object.
  const span = parseRange(range);
  const reachedEnd =
    request.status === 206 && record.complete !== false && span && 'start' in span && sent < lengthOf(span);
  return { ...request, operation: method, size: reachedEnd ? span.start + sent : undefined };
}
