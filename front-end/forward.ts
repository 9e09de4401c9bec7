import { filterHeaders, type Headers, HOP_BY_HOP, type HttpRequest, type HttpResponse } from '../lib/http/message.ts';
import { SIGNATURE_PARAM } from '../lib/s3/auth/claim.ts';
import { S3Error } from '../lib/s3/errors.ts';
import type { Target } from '../lib/s3/target.ts';
import type { UpstreamRequest, UpstreamResponse } from '../lib/s3/upstream/upstream.ts';
import { amzFields, STANDARD_FIELD } from './access/fields.ts';
import type { Operation } from './access/operation.ts';

/** The client's credentials, and the headers that we set ourselves. */
const NEVER_FORWARDED =
  /^(host|authorization|cookie|date|expect|content-length|x-amz-(date|content-sha256|security-token|cf-id)|x-amzn-.*|x-forwarded-.*|forwarded)$/;

const BECOMES_A_HEADER = /^(x-amz-|response-)/i;

/**
 * The request for the store, without its body. Stores act on headers of their own, such as `x-minio-*`, so those go on
 * only if they are in `vouchedFor`, which lists the headers that a key with full rights signed.
 */
export function toUpstream(
  method: string,
  target: Target,
  headers: Headers,
  vouchedFor: readonly string[],
): UpstreamRequest {
  // A store that copied a line break into a header would split its response, on a connection that clients share.
  if (target.params.some(([name, value]) => BECOMES_A_HEADER.test(name) && /[\0\r\n]/.test(name + value)))
    throw new S3Error('InvalidArgument', 'A parameter that stands for a header cannot hold a line break.');
  // Some stores unzip an object unless its reader accepts gzip. Listings and results stay plain, since we read those.
  const readsObject = (method === 'GET' || method === 'HEAD') && target.key !== '';
  const passed = readsObject ? [...vouchedFor, 'accept-encoding'] : vouchedFor;
  return {
    method,
    bucket: target.bucket,
    key: target.key,
    isRelayed: true,
    asksFirst: headers.expect?.toLowerCase() === '100-continue',
    params: target.params.filter(([name]) => !SIGNATURE_PARAM.test(name)),
    headers: filterHeaders(
      headers,
      (name) =>
        !NEVER_FORWARDED.test(name) &&
        !HOP_BY_HOP.has(name) &&
        (name.startsWith('x-amz-') || STANDARD_FIELD.test(name) || passed.includes(name)),
    ),
  };
}

/** Refuses an upload with no body and no Content-Length, as S3 does. We would send length 0 and empty the object. */
export function requireContentLength({ method, headers }: HttpRequest, target: Target, operation: Operation): void {
  const storesItsBody = method === 'PUT' && (operation === 'write-object' || operation === 'upload');
  if (!storesItsBody || headers['content-length'] !== undefined) return;
  if (amzFields(target, headers).some(([name]) => name === 'x-amz-copy-source')) return;
  throw new S3Error('MissingContentLength', 'You must provide the Content-Length HTTP header.');
}

/** S3's answer, streamed at the pace of the client. */
export function relay({ status, headers, body }: UpstreamResponse): HttpResponse {
  return {
    status,
    headers,
    async body(write): Promise<void> {
      for await (const chunk of body) await write(chunk);
    },
  };
}
