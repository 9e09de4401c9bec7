// After some writes the store returns a URL with its own host, which the client may not be able to reach.

import {
  filterHeaders,
  type HttpRequest,
  type HttpResponse,
  type StreamedBody,
  schemeOf,
} from '../../lib/http/message.ts';
import { joined, KiB } from '../../lib/memory/bytes.ts';
import { bucketOfHost, encodePath, type ObjectAddress, param, pathOf, type Target } from '../../lib/s3/target.ts';
import { escapeXml } from '../../lib/s3/xml.ts';

/** The padding that S3 sends to keep a slow response alive before it knows the result. */
const KEEP_ALIVE = /^(?:\xef\xbb\xbf|[ \t\r\n]+|<\?[^>]*>)*/;
const LOCATION = /(?<=<Location>)[^<]*(?=<\/Location>)/;
/** The result of CompleteMultipartUpload holds an object key twice, and little else. */
const MAX_RESULT_BYTES = 64 * KiB;

/**
 * The URL of an object or a bucket at the endpoint that `request` was sent to, in the same addressing style. `domains`
 * is VIRTUAL_HOST_DOMAINS. The URL is plain ASCII, and is only a path if the Host header is missing or invalid.
 */
export function urlOf(address: ObjectAddress, request: HttpRequest, domains: readonly string[] = []): string {
  const { host = '' } = request.headers;
  const path = bucketOfHost(host, domains) === undefined ? pathOf(address) : encodePath(`/${address.key}`);
  return /^[\w.~:[\]-]+$/.test(host) ? `${schemeOf(request)}://${host}${path}` : path;
}

/** Puts our own URL into the answer to CompleteMultipartUpload or CreateBucket. Any other answer stays as it is. */
export function withOwnLocation(
  response: HttpResponse,
  request: HttpRequest,
  target: Target,
  domains: readonly string[] | undefined,
): HttpResponse {
  const { status, headers, body } = response;
  if (status !== 200) return response;
  if (request.method === 'PUT' && target.key === '' && headers.location?.includes('://'))
    return { status, headers: { ...headers, location: urlOf(target, request, domains) }, body };
  if (request.method !== 'POST' || param(target.params, 'uploadId') === undefined || !body) return response;

  const url = escapeXml(urlOf(target, request, domains));
  const relocate = (result: Buffer): Buffer =>
    Buffer.from(
      result.toString('latin1').replace(LOCATION, () => url),
      'latin1',
    );
  const unsized = filterHeaders(headers, (name) => name !== 'content-length');
  if (typeof body === 'function') return { status, headers: unsized, body: withResultChanged(body, relocate) };
  const whole = relocate(body);
  return { status, headers: { ...unsized, 'content-length': String(whole.length) }, body: whole };
}

/** Passes the keep-alive padding on at once, and buffers the result, which may be split across chunks. */
function withResultChanged(body: StreamedBody, change: (result: Buffer) => Buffer): StreamedBody {
  return async (write) => {
    let gathered = Buffer.alloc(0);
    await body(async (chunk) => {
      const bytes = Buffer.concat([gathered, joined(chunk)]);
      const padding = KEEP_ALIVE.exec(bytes.toString('latin1', 0, MAX_RESULT_BYTES))?.[0].length ?? 0;
      const ready = Math.max(padding, bytes.length - MAX_RESULT_BYTES);
      gathered = bytes.subarray(ready);
      if (ready > 0) await write(bytes.subarray(0, ready));
    });
    if (gathered.length > 0) await write(change(gathered));
  };
}
