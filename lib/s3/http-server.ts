import http from 'node:http';
import https from 'node:https';
import type { AddressInfo } from 'node:net';
import type { Duplex } from 'node:stream';
import { type Address, formatAddress } from '../address.ts';
import { KiB } from '../bytes.ts';
import { errorResponse, S3Error } from './errors.ts';
import { flattenHeaders, type HttpHandler, type HttpRequest, type HttpResponse, joinHeaders } from './http.ts';

export interface HttpServerOptions {
  address: Address;
  tls?: { cert: Buffer; key: Buffer } | undefined;
  /** Requests in flight. Past it the answer is 503 SlowDown. */
  maxRequests?: number;
  /** How long a client may keep us waiting: for its headers, for more of its body, or to take more of ours. */
  clientTimeoutMs?: number;
  /** Told of refusals that never reach the handler. */
  onRefusal?(error: S3Error): void;
}

export interface RunningServer {
  url: string;
  address: Address;
  /** Stops listening, gives the requests in flight `graceMs` to finish, and cuts the rest. */
  close(graceMs?: number): Promise<void>;
}

/** S3 allows 8 KiB of headers. A presigned URL with a long key and a session token needs some more. */
const MAX_HEADER_BYTES = 32 * KiB;
/** Idle connections cost little, and a refusal needs a connection too. Past this they are dropped. */
const CONNECTIONS_PER_REQUEST = 4;
/** Longer than a load balancer's usual 60 s, so that it never reuses a connection that we are closing. */
const KEEP_ALIVE_MS = 75_000;
/** Many clients read no answer until they have sent the whole body, so a refused upload is drained for this long. */
const LINGER_MS = 10_000;

/** Serves a handler over HTTP/1.1. This is all that the gateway, the admin port and the stand-ins know of node:http. */
export async function listen(handler: HttpHandler, options: HttpServerOptions): Promise<RunningServer> {
  const { address, tls, maxRequests = 2048, clientTimeoutMs = 60_000, onRefusal } = options;
  const limits: http.ServerOptions = {
    maxHeaderSize: MAX_HEADER_BYTES,
    headersTimeout: clientTimeoutMs,
    connectionsCheckingInterval: clientTimeoutMs / 4,
    keepAliveTimeout: KEEP_ALIVE_MS,
    // A large upload may take hours. Silence is what ends it.
    requestTimeout: 0,
  };
  const server = tls
    ? https.createServer({ ...limits, ...tls, handshakeTimeout: clientTimeoutMs })
    : http.createServer(limits);
  server.maxConnections = maxRequests * CONNECTIONS_PER_REQUEST;
  let inFlight = 0;
  let closing = false;

  const refuse = (error: S3Error, method: string): HttpResponse => {
    onRefusal?.(error);
    return errorResponse(error, method);
  };

  const serve = async (
    incoming: http.IncomingMessage,
    outgoing: http.ServerResponse,
    expects = false,
  ): Promise<void> => {
    inFlight++;
    try {
      const request = toRequest(incoming, outgoing, expects, clientTimeoutMs);
      const response =
        inFlight > maxRequests
          ? refuse(new S3Error('SlowDown', 'Please reduce your request rate.'), request.method)
          : await handler(request);
      if (closing) outgoing.shouldKeepAlive = false;
      await send(response, outgoing, clientTimeoutMs);
      if (request.body && !incoming.readableEnded) drain(incoming);
    } catch {
      outgoing.destroy();
    } finally {
      inFlight--;
    }
  };

  server.on('request', serve);
  server.on('checkContinue', (incoming, outgoing) => serve(incoming, outgoing, true));
  // S3 ignores an expectation that it does not know, where node:http would answer 417.
  server.on('checkExpectation', serve);
  server.on('clientError', (error: NodeJS.ErrnoException, socket: Duplex) => {
    const answering = (socket as { _httpMessage?: http.ServerResponse })._httpMessage?.headersSent;
    if (!socket.writable || answering || error.code === 'ECONNRESET') return void socket.destroy();
    socket.end(serialize(refuse(unreadableRequest(error.code), 'GET')), () => socket.destroy());
  });

  await new Promise<void>((resolve, reject) =>
    server.once('error', reject).listen({ ...address, backlog: 4096 }, resolve),
  );
  const bound = { host: address.host, port: (server.address() as AddressInfo).port };
  return {
    address: bound,
    url: `${tls ? 'https' : 'http'}://${formatAddress(bound)}`,
    async close(graceMs = 0): Promise<void> {
      closing = true;
      const sweeper = setInterval(() => server.closeIdleConnections(), 50);
      const deadline = setTimeout(() => server.closeAllConnections(), graceMs);
      await new Promise((resolve) => server.close(resolve));
      clearInterval(sweeper);
      clearTimeout(deadline);
    },
  };
}

function toRequest(
  incoming: http.IncomingMessage,
  outgoing: http.ServerResponse,
  expects: boolean,
  timeoutMs: number,
): HttpRequest {
  const target = incoming.url ?? '/';
  const mark = target.indexOf('?');
  const headers = joinHeaders(incoming.rawHeaders);
  const hasBody = headers['transfer-encoding'] !== undefined || Number(headers['content-length'] ?? 0) > 0;
  // With no body to ask for, a final answer alone would leave the client and node:http unsure of the connection.
  if (expects && !hasBody) outgoing.writeContinue();
  return {
    method: incoming.method ?? 'GET',
    path: mark < 0 ? target : target.slice(0, mark),
    query: mark < 0 ? '' : target.slice(mark + 1),
    headers,
    body: hasBody ? readBody(incoming, expects ? outgoing : undefined, timeoutMs) : undefined,
  };
}

/** A client that asked for permission gets it only when the body is first read, which is after authentication. */
async function* readBody(
  incoming: http.IncomingMessage,
  asker: http.ServerResponse | undefined,
  timeoutMs: number,
): AsyncGenerator<Buffer> {
  asker?.writeContinue();
  // The connection has to outlive a body that is refused halfway, or the client would never see why.
  const chunks: AsyncIterator<Buffer> = incoming.iterator({ destroyOnReturn: false });
  let giveUp: ((error: S3Error) => void) | undefined;
  const silence = setTimeout(() => giveUp?.(timedOut()), timeoutMs);
  try {
    for (;;) {
      silence.refresh();
      const next = await new Promise<IteratorResult<Buffer>>((resolve, reject) => {
        giveUp = reject;
        chunks
          .next()
          .then(resolve, () => reject(new S3Error('IncompleteBody', 'The request body terminated unexpectedly.')));
      });
      if (next.done) return;
      yield next.value;
    }
  } finally {
    clearTimeout(silence);
    void chunks.return?.();
  }
}

function drain(incoming: http.IncomingMessage): void {
  const { socket } = incoming;
  const deadline = setTimeout(() => incoming.complete || socket.destroy(), LINGER_MS).unref();
  incoming.on('data', () => {}).once('end', () => clearTimeout(deadline));
}

async function send(
  { status, headers, body }: HttpResponse,
  outgoing: http.ServerResponse,
  timeoutMs: number,
): Promise<void> {
  if (typeof body !== 'function') return void outgoing.writeHead(status, flattenHeaders(headers)).end(body);

  const { socket } = outgoing.req;
  let abandon: ((error: Error) => void) | undefined;
  const onClose = (): void => abandon?.(new Error('The client has gone.'));
  const silence = setTimeout(() => abandon && socket.destroy(), timeoutMs);
  socket.once('close', onClose);
  const write = (chunk: Buffer): Promise<void> =>
    new Promise((resolve, reject) => {
      abandon = reject;
      if (socket.destroyed) return onClose();
      silence.refresh();
      if (!outgoing.headersSent) outgoing.writeHead(status, flattenHeaders(headers));
      outgoing.write(chunk, (error) => {
        abandon = undefined;
        if (error) reject(error);
        else resolve();
      });
    });
  try {
    await body(write);
    if (!outgoing.headersSent) outgoing.writeHead(status, flattenHeaders(headers));
    outgoing.end();
  } finally {
    clearTimeout(silence);
    socket.off('close', onClose);
  }
}

function timedOut(): S3Error {
  return new S3Error(
    'RequestTimeout',
    'Your socket connection to the server was not read from or written to within the timeout period.',
  );
}

function unreadableRequest(code: string | undefined): S3Error {
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT') return timedOut();
  if (code === 'HPE_HEADER_OVERFLOW') {
    return new S3Error(
      'RequestHeaderSectionTooLarge',
      `Your request header section exceeds ${MAX_HEADER_BYTES} bytes.`,
    );
  }
  return new S3Error('InvalidRequest', 'The request is not valid HTTP.');
}

function serialize({ status, headers, body }: HttpResponse): string {
  const lines = Object.entries({ ...headers, connection: 'close' }).map(([name, value]) => `${name}: ${value}\r\n`);
  return `HTTP/1.1 ${status} ${http.STATUS_CODES[status]}\r\n${lines.join('')}\r\n${body}`;
}
