import { randomUUID } from 'node:crypto';
import { PassThrough, type Writable } from 'node:stream';
import {
  type BufferedHandler,
  type FunctionUrlEvent,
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
  jsonResponse,
  schemeOf,
  toHeaderValue,
} from '../lib/http/message.ts';
import { collect, NO_BYTES } from '../lib/memory/bytes.ts';

/** Lambda passes a body of these types on as text, and any other as base64. */
const TEXT_TYPE = /^(text\/|application\/(json|xml|javascript)\b)/i;

const FAILURE = { message: 'Internal Server Error' };

/** As in Lambda's runtime, the status and the headers go out with the first `write()`, and `end()` skips them. */
class ResponseStream extends PassThrough {
  prelude: ResponsePrelude | undefined;
  started: (prelude: ResponsePrelude | undefined) => void = () => {};

  override write(...args: [chunk: unknown, ...rest: never[]]): boolean {
    this.started(this.prelude);
    return super.write(...args);
  }
}

/** Stands in for the global `awslambda`. */
export const sandboxRuntime: StreamingRuntime = {
  HttpResponseStream: {
    from: (stream: Writable, prelude: ResponsePrelude): Writable => Object.assign(stream, { prelude }),
  },
};

/** A Function URL in BUFFERED mode. */
export function bufferedFunctionUrl(handler: BufferedHandler): HttpHandler {
  return invoking(async (event) => {
    const result = await handler(event);
    if (Buffer.byteLength(JSON.stringify(result)) > MAX_PAYLOAD_BYTES) return jsonResponse(502, FAILURE);
    if (isRefused(result)) return jsonResponse(500, FAILURE);
    return { ...toResponse(result), body: Buffer.from(result.body, result.isBase64Encoded ? 'base64' : 'utf8') };
  });
}

/** A Function URL in RESPONSE_STREAM mode. It does not slow down after 6 MB, as Lambda does. */
export function streamingFunctionUrl(handler: StreamingHandler): HttpHandler {
  return invoking(async (event) => {
    const stream = new ResponseStream();
    const prelude = await new Promise<ResponsePrelude | undefined>((resolve, reject) => {
      stream.started = resolve;
      stream.once('finish', () => resolve(undefined)).on('error', reject);
      handler(event, stream).catch((error: Error) => stream.destroy(error));
    });
    if (prelude && isRefused(prelude)) {
      stream.destroy();
      return jsonResponse(500, FAILURE);
    }
    return {
      ...toResponse(prelude ?? { statusCode: 200, headers: { 'content-type': 'application/octet-stream' } }),
      async body(write): Promise<void> {
        let sent = 0;
        for await (const chunk of stream) {
          sent += chunk.length;
          if (sent > MAX_STREAMED_BYTES) throw new Error('The response is longer than Lambda allows');
          await write(chunk);
        }
      },
    };
  });
}

function invoking(invoke: (event: FunctionUrlEvent) => Promise<HttpResponse>): HttpHandler {
  return async (request) => {
    const body = await (request.body
      ? collect(request.body, MAX_PAYLOAD_BYTES, () => new Error()).catch(() => undefined)
      : NO_BYTES);
    const json = body && JSON.stringify(toEvent(request, body));
    if (!json || Buffer.byteLength(json) > MAX_PAYLOAD_BYTES) {
      return jsonResponse(413, {
        Message: `Request must be smaller than ${MAX_PAYLOAD_BYTES} bytes for the InvokeFunction operation`,
      });
    }
    return invoke(JSON.parse(json)).catch(() => jsonResponse(502, FAILURE));
  };
}

/** A version 2.0 event. */
export function toEvent(request: HttpRequest, body: Buffer): FunctionUrlEvent & Record<string, unknown> {
  const { method, path, query, headers: sent, remoteAddress: sourceIp = '127.0.0.1' } = request;
  const { cookie, ...rest } = Object.fromEntries(
    Object.entries(sent).map(([name, value]) => [name, fromHeaderValue(value)]),
  );
  const traceId = `Root=1-${Math.floor(Date.now() / 1000).toString(16)}-${randomUUID().replaceAll('-', '').slice(8)}`;
  const forwarded = {
    'x-amzn-trace-id': traceId,
    'x-forwarded-for': sourceIp,
    // Lambda has only HTTPS, but a URL that the handler gives out has to lead back here.
    'x-forwarded-proto': schemeOf(request),
    'x-forwarded-port': '443',
  };
  const isBase64Encoded = body.length > 0 && !TEXT_TYPE.test(sent['content-type'] ?? '');
  const [, day, month, year, time] = new Date().toUTCString().split(' ');
  const requestContext = {
    accountId: 'anonymous',
    apiId: 'sandbox',
    domainName: rest.host,
    domainPrefix: 'sandbox',
    http: { method, path, protocol: 'HTTP/1.1', sourceIp, userAgent: rest['user-agent'] },
    requestId: randomUUID(),
    routeKey: '$default',
    stage: '$default',
    time: `${day}/${month}/${year}:${time} +0000`,
    timeEpoch: Date.now(),
  };
  return {
    version: '2.0',
    routeKey: '$default',
    rawPath: path,
    rawQueryString: query,
    headers: { ...rest, ...forwarded },
    ...(cookie && { cookies: cookie.split(/; ?/) }),
    ...(query && { queryStringParameters: Object.fromEntries(new URLSearchParams(query)) }),
    requestContext,
    ...(body.length > 0 && { body: body.toString(isBase64Encoded ? 'base64' : 'utf8') }),
    isBase64Encoded,
  };
}

function isRefused({ headers }: ResponsePrelude): boolean {
  return Object.keys(headers).some((name) => name.startsWith(REMAPPED));
}

function toResponse({ statusCode, headers }: ResponsePrelude): HttpResponse {
  return {
    status: statusCode,
    headers: Object.fromEntries(Object.entries(headers).map(([name, value]) => [name, toHeaderValue(value)])),
  };
}
