import type { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import {
  type BufferedHandler,
  MAX_PAYLOAD_BYTES,
  MAX_STREAMED_BYTES,
  REMAPPED,
  type ResponsePrelude,
  type StreamingHandler,
  type StreamingRuntime,
} from '../lib/deployment/function-url.ts';
import {
  fromHeaderValue,
  type HttpHandler,
  type HttpRequest,
  type HttpResponse,
  writeBody,
} from '../lib/http/message.ts';
import { joined, KiB, NO_BYTES, partsOf } from '../lib/memory/bytes.ts';
import { errorResponse, S3Error } from '../lib/s3/errors.ts';
import type { Metrics } from '../lib/telemetry/metrics.ts';
import { withFiller } from './function-url-filler.ts';
import { explained, toRequest } from './function-url-request.ts';

/** What is left for the body once base64 and the headers have had their share. */
const MAX_BUFFERED_BYTES = ((MAX_PAYLOAD_BYTES - 32 * KiB) / 4) * 3;

/** Runs before the handler returns, because nothing runs after that. It must not reject. */
export type BeforeReturn = () => Promise<void>;

export function bufferedHandler(handle: HttpHandler, beforeReturn: BeforeReturn): BufferedHandler {
  return async (event) => {
    const request = toRequest(event);
    try {
      const response = await buffer(
        await within(MAX_BUFFERED_BYTES, request, explained(event, await handle(request))),
        request.method,
      );
      return { ...toPrelude(response), body: response.body.toString('base64'), isBase64Encoded: true };
    } finally {
      await beforeReturn();
    }
  };
}

export function streamingHandler(
  handle: HttpHandler,
  runtime: StreamingRuntime,
  beforeReturn: BeforeReturn,
  metrics?: Metrics,
): StreamingHandler {
  return async (event, raw) => {
    const request = toRequest(event);
    const cutsBefore = metrics?.total('cache.cut_response');
    let stream: Writable | undefined;
    // The headers wait for the first byte. Until then, a failure can still be told as one.
    const send = (response: HttpResponse): Promise<void> =>
      writeBody(response.body, async (chunk) => {
        if (chunk.length === 0) return;
        stream ??= runtime.HttpResponseStream.from(raw, toPrelude(response));
        await writeTo(stream, joined(chunk));
      });
    try {
      let response = await within(MAX_STREAMED_BYTES, request, explained(event, await handle(request)));
      await send(response).catch((error: unknown) => {
        if (stream) throw error;
        response = errorResponse(refusalFor(error), request.method);
        return send(response);
      });
      if (!stream) await send(withFiller(request, response));
      if (!stream) {
        stream = runtime.HttpResponseStream.from(raw, toPrelude(response));
        // Only write() sends the status and the headers, so even an empty body needs one.
        stream.write('');
      }
      // Lambda may freeze the function as soon as the stream has ended.
      await beforeReturn();
      await finished(stream.end(), { readable: false });
    } catch (error) {
      // The gateway counts some cuts itself. A function serves one request at a time, so the total tells whether it has.
      const uncounted = metrics?.total('cache.cut_response') === cutsBefore;
      if (stream && !stream.destroyed && uncounted) metrics?.count('cache.cut_response');
      // The stream is left open. The runtime ends it with this error, so that the response does not look complete.
      await beforeReturn();
      throw error;
    }
  };
}

function toPrelude({ status, headers }: HttpResponse): ResponsePrelude {
  const own = Object.entries(headers).filter(([name]) => !name.startsWith(REMAPPED));
  return {
    statusCode: status,
    headers: Object.fromEntries(own.map(([name, value]) => [name, fromHeaderValue(value)])),
  };
}

function tooLarge(limit: number): S3Error {
  return new S3Error(
    'EntityTooLarge',
    `This Lambda URL can answer with ${limit} bytes at most. Ask for a smaller range.`,
  );
}

/** Lambda would cut a longer response, or answer 502. This says what to do instead. */
async function within(limit: number, { method }: HttpRequest, response: HttpResponse): Promise<HttpResponse> {
  if (method === 'HEAD' || !(Number(response.headers['content-length']) > limit)) return response;
  await writeBody(response.body, () => Promise.reject(tooLarge(limit))).catch(() => {});
  return errorResponse(tooLarge(limit), method);
}

async function buffer(response: HttpResponse, method: string): Promise<HttpResponse & { body: Buffer }> {
  const chunks: Buffer[] = [];
  let length = 0;
  try {
    await writeBody(response.body, async (chunk) => {
      length += chunk.length;
      if (length > MAX_BUFFERED_BYTES) throw tooLarge(MAX_BUFFERED_BYTES);
      chunks.push(...partsOf(chunk));
    });
    return { ...response, body: length > 0 ? Buffer.concat(chunks) : NO_BYTES };
  } catch (error) {
    return buffer(errorResponse(refusalFor(error), method), method);
  }
}

/** For a body that failed before any of it went out. */
function refusalFor(error: unknown): S3Error {
  if (error instanceof S3Error) return error;
  return new S3Error('ServiceUnavailable', 'The object changed while it was read. Please try again.');
}

/** Resolves when the stream has room for more. */
function writeTo(stream: Writable, chunk: Buffer): Promise<void> {
  return new Promise((resolve, reject) => {
    const settle = (): void => {
      stream.off('drain', settle).off('close', settle);
      if (stream.destroyed) reject(new Error('The response stream was closed'));
      else resolve();
    };
    if (stream.destroyed || stream.write(chunk)) settle();
    else stream.on('drain', settle).on('close', settle);
  });
}
