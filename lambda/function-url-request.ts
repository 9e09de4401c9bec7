// From a Function URL's event to a request, without storing text that Lambda has damaged on the way.
import type { FunctionUrlEvent } from '../lib/deployment/function-url.ts';
import { type Headers, type HttpRequest, type HttpResponse, toHeaderValue } from '../lib/http/message.ts';
import { UNSIGNED_PAYLOAD } from '../lib/s3/auth/sigv4.ts';
import { checksumLength } from '../lib/s3/checksums.ts';
import { errorResponse, S3Error } from '../lib/s3/errors.ts';

export function toRequest(event: FunctionUrlEvent): HttpRequest {
  const headers: Headers = {};
  for (const [name, value] of Object.entries(event.headers)) headers[name.toLowerCase()] = toHeaderValue(value ?? '');
  if (event.cookies) headers.cookie ??= toHeaderValue(event.cookies.join('; '));
  const bytes = Buffer.from(event.body ?? '', event.isBase64Encoded ? 'base64' : 'utf8');
  if (bytes.length > 0 || event.requestContext.http.method === 'PUT')
    headers['content-length'] ??= String(bytes.length);
  const doubtful = mayBeDamaged(event) && !hasDigest(headers);
  const body = Number(headers['content-length']) > 0 || bytes.length > 0 ? bodyOf(bytes, doubtful) : undefined;
  const { method, sourceIp: remoteAddress } = event.requestContext.http;
  return { method, path: event.rawPath, query: event.rawQueryString, headers, body, remoteAddress };
}

/** In a text body, Lambda replaces what is not UTF-8. The length does not always show it: a cut emoji keeps its size. */
function mayBeDamaged({ isBase64Encoded, body }: FunctionUrlEvent): boolean {
  return !isBase64Encoded && body?.includes('\ufffd') === true;
}

function hasDigest(headers: Headers): boolean {
  const hashed = (headers['x-amz-content-sha256'] ?? UNSIGNED_PAYLOAD) !== UNSIGNED_PAYLOAD;
  return hashed || Object.keys(headers).some((name) => name === 'content-md5' || checksumLength(name) !== undefined);
}

function damagedText(): S3Error {
  return new S3Error(
    'InvalidRequest',
    'A Lambda URL passes a body with a text Content-Type on as UTF-8, and this one seems not to be UTF-8. ' +
      'Send it as application/octet-stream.',
  );
}

/** A doubtful body is refused when it is read, which is after authentication. */
async function* bodyOf(bytes: Buffer, doubtful: boolean): AsyncGenerator<Buffer> {
  if (doubtful) throw damagedText();
  yield bytes;
}

/** When we refuse a body that Lambda has damaged, the check that failed would not tell the user why. */
export function explained(event: FunctionUrlEvent, response: HttpResponse): HttpResponse {
  const refusedByUs = response.status === 400 && response.headers['x-cache'] === undefined;
  return refusedByUs && mayBeDamaged(event) ? errorResponse(damagedText(), event.requestContext.http.method) : response;
}
