// Lambda's side of the Runtime API, for one execution environment.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import type { AddressInfo } from 'node:net';
import { json, text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import type { StreamingHandler } from '../../lib/deployment/function-url.ts';
import { sandboxRuntime } from '../../sandbox/function-url.ts';
import { ACCOUNT, type Json, REGION } from './template.ts';

const PRELUDE_END = Buffer.alloc(8);

interface Invocation {
  event: unknown;
  resolve(response: http.IncomingMessage): void;
  reject(error: Error): void;
}

export async function startRuntimeApi() {
  const queued: Invocation[] = [];
  let running: Invocation | undefined;
  let waiting: http.ServerResponse | undefined;
  const dispatch = () => {
    if (!waiting || queued.length === 0) return;
    running = queued.shift();
    waiting.writeHead(200, {
      // The client crashes without one.
      'Content-Type': 'application/json',
      'Lambda-Runtime-Aws-Request-Id': randomUUID(),
      'Lambda-Runtime-Deadline-Ms': Date.now() + 60_000,
      'Lambda-Runtime-Invoked-Function-Arn': `arn:aws:lambda:${REGION}:${ACCOUNT}:function:test`,
    });
    waiting.end(JSON.stringify(running?.event));
    waiting = undefined;
  };
  const server = http.createServer({ keepAliveTimeout: 0 }, async (request, response) => {
    if (request.url?.endsWith('/next')) {
      waiting = response;
      return dispatch();
    }
    request.on('end', () => response.writeHead(202, { 'Content-Type': 'application/json' }).end('{}'));
    if (request.url?.endsWith('/response')) return running?.resolve(request);
    const error = new Error(await text(request));
    running?.reject(error);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  const send = (event: unknown) =>
    new Promise<http.IncomingMessage>((resolve, reject) => {
      queued.push({ event, resolve, reject });
      dispatch();
    });

  /** A streamed response is JSON, eight zero bytes and the body. A failure after that comes as a trailer. */
  const invokeStreaming: StreamingHandler = async (event, out) => {
    async function* body(response: http.IncomingMessage) {
      let start: Buffer | undefined = Buffer.alloc(0);
      for await (const chunk of response) {
        if (!start) {
          yield chunk;
          continue;
        }
        start = Buffer.concat([start, chunk]);
        const end = start.indexOf(PRELUDE_END);
        if (end < 0) continue;
        sandboxRuntime.HttpResponseStream.from(out, JSON.parse(start.subarray(0, end).toString()));
        yield start.subarray(end + PRELUDE_END.length);
        start = undefined;
      }
      const failure = response.trailers['lambda-runtime-function-error-type'];
      if (failure) throw new Error(failure);
    }
    await pipeline(body(await send(event)), out);
  };

  return {
    address: `127.0.0.1:${(server.address() as AddressInfo).port}`,
    /** Whether the function has asked for its next event. Lambda freezes it then. */
    isIdle: () => waiting !== undefined,
    invoke: async (event: unknown): Promise<Json> => json(await send(event)),
    invokeStreaming,
    close() {
      server.close().closeAllConnections();
    },
  };
}
