// The worst that has been reported of a Function URL, or that AWS leaves open. Each wraps the hopeful stand-in.
import { posix } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { orCancelled } from '../lib/async/cancellation.ts';
import { REMAPPED } from '../lib/deployment/function-url.ts';
import { type HttpHandler, type HttpRequest, type StreamedBody, writeBody } from '../lib/http/message.ts';
import { NO_BYTES, partsOf } from '../lib/memory/bytes.ts';

/** Paths are tidied, and HEAD has the length of the function's empty body. */
export function pessimisticBuffered(url: HttpHandler): HttpHandler {
  return async (request) => {
    const response = await url(tidied(request));
    if (request.method === 'HEAD') response.headers['content-length'] = '0';
    return response;
  };
}

/** Paths are tidied, Content-Length is renamed, gzip is decoded, and a response with no body never ends. */
export function pessimisticStreaming(url: HttpHandler): HttpHandler {
  return async (request) => {
    const response = await url(tidied(request));
    // A whole body is one of Lambda's own refusals.
    if (typeof response.body !== 'function') return response;
    const { 'content-length': length, ...headers } = response.headers;
    if (length !== undefined) headers[`${REMAPPED}content-length`] = length;
    let body = hangingIfEmpty(response.body, request);
    if (headers['content-encoding'] === 'gzip' && response.status === 200 && request.method === 'GET') {
      delete headers['content-encoding'];
      body = decoded(body);
    }
    return { status: response.status, headers, body };
  };
}

function tidied(request: HttpRequest): HttpRequest {
  return { ...request, path: posix.normalize(request.path.replace(/%2F/gi, '/')) };
}

function hangingIfEmpty(body: StreamedBody, { signal }: HttpRequest): StreamedBody {
  return async (write) => {
    let sent = 0;
    await body((chunk) => {
      sent += chunk.length;
      return write(chunk);
    });
    if (sent > 0) return;
    await write(NO_BYTES);
    await orCancelled(new Promise(() => {}), signal);
  };
}

function decoded(body: StreamedBody): StreamedBody {
  return async (write) => {
    const chunks: Buffer[] = [];
    await body(async (chunk) => void chunks.push(...partsOf(chunk)));
    await writeBody(gunzipSync(Buffer.concat(chunks)), write);
  };
}
