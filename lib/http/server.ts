import http from 'node:http';
import https from 'node:https';
import type { AddressInfo, Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { KiB } from '../memory/bytes.ts';
import { type Address, formatAddress, listenOptions } from '../net/address.ts';
import { Connection } from './connection.ts';
import { drain, send, toRequest } from './exchange.ts';
import type { ErrorDialect, Fault } from './faults.ts';
import type { HttpHandler, HttpRequest, HttpResponse } from './message.ts';
import { PlainExchanges } from './plain-exchanges.ts';
import { KEEP_ALIVE_MS } from './plain-response.ts';
import { Surplus } from './surplus.ts';

export interface Certificate {
  cert: Buffer;
  key: Buffer;
}

export interface HttpServerOptions {
  address: Address;
  tls?: Certificate | undefined;
  /** The limit on requests in flight. Further ones are refused as `busy`. */
  maxRequests?: number;
  /** How long a client may keep us waiting: for its headers, for more of its body, or to take more of ours. */
  clientTimeoutMs?: number;
  /** Called for each refusal that never reaches the handler. */
  onRefusal(fault: Fault): void;
  /** Called for each connection past the limit, whose request is refused as `busy`. */
  onSurplus?(limit: number): void;
  /** The paths of health checks, which are answered past every limit. */
  healthPaths?: readonly string[];
  errors: ErrorDialect;
}

export interface RunningServer {
  url: string;
  address: Address;
  /** Applies to new connections only. */
  useCertificate(certificate: Certificate): void;
  /** Stops listening, gives the requests in flight `graceMs` to finish, and cuts the rest. */
  close(graceMs?: number): Promise<void>;
}

/** S3 allows 8 KiB of headers. A presigned URL with a long key and a session token needs some more. */
export const MAX_HEADER_BYTES = 32 * KiB;
/** Idle connections cost little, and sending a 503 needs a connection too. */
const CONNECTIONS_PER_REQUEST = 4;

/** Serves a handler over HTTP/1.1, so that the gateway, the admin port and the sandbox need not know node:http. */
export async function serveHttp(handler: HttpHandler, options: HttpServerOptions): Promise<RunningServer> {
  const { address, tls, maxRequests = 2048, clientTimeoutMs = 60_000, onRefusal, healthPaths = [], errors } = options;
  const terms = { timeoutMs: clientTimeoutMs, errors, keepAlive: true };
  const limits: http.ServerOptions = {
    maxHeaderSize: MAX_HEADER_BYTES,
    headersTimeout: clientTimeoutMs,
    connectionsCheckingInterval: clientTimeoutMs / 4,
    keepAliveTimeout: KEEP_ALIVE_MS,
    // A large upload may take hours, so only silence times it out.
    requestTimeout: 0,
  };
  const server = tls
    ? https.createServer({ ...limits, ...tls, handshakeTimeout: clientTimeoutMs })
    : http.createServer(limits);
  const maxConnections = maxRequests * CONNECTIONS_PER_REQUEST;
  const surplus = new Surplus(server, maxConnections, () => options.onSurplus?.(maxConnections));
  // Limit headers by size only. Above a count, node:http would silently drop headers, even Content-Length.
  server.maxHeadersCount = 0;
  let inFlight = 0;
  const connections = new Map<Duplex, Connection>();

  const refuse = (fault: Fault, method: string): HttpResponse => {
    onRefusal(fault);
    return errors.responseFor(errors.errorFor(fault), method) as HttpResponse;
  };

  const respond = (request: HttpRequest, isSurplus = false): ReturnType<HttpHandler> =>
    (isSurplus || inFlight + plain.inFlight > maxRequests) && !(healthPaths.includes(request.path) && !request.body)
      ? refuse('busy', request.method)
      : handler(request);

  const plain = new PlainExchanges(respond, terms);

  const serve = async (
    incoming: http.IncomingMessage,
    outgoing: http.ServerResponse,
    expects = false,
  ): Promise<void> => {
    connections.get(incoming.socket)?.parsed(incoming, outgoing);
    inFlight++;
    try {
      const request = toRequest(incoming, outgoing, expects, terms);
      const isSurplus = surplus.has(incoming.socket);
      const isValid = request.path.startsWith('/') && !repeatsHost(incoming);
      const response = await (isValid ? respond(request, isSurplus) : refuse('malformed', request.method));
      if (!terms.keepAlive || isSurplus) outgoing.shouldKeepAlive = false;
      await send(response, outgoing, terms);
      if (request.body && !incoming.readableEnded) drain(incoming);
    } catch {
      outgoing.destroy();
    } finally {
      inFlight--;
    }
  };

  server.on(tls ? 'secureConnection' : 'connection', (socket: Socket) => {
    connections.set(socket, new Connection(socket, plain.add));
    socket.once('close', () => connections.delete(socket));
  });
  // node:http ends idle connections in these two ways, and does not know that a plain request is being answered.
  server.on('timeout', (socket: Socket) => connections.get(socket)?.isBusy || socket.destroy());
  const closeAllIdle = server.closeIdleConnections.bind(server);
  server.closeIdleConnections = (): void => {
    if (![...connections.values()].some(({ isBusy }) => isBusy)) closeAllIdle();
    for (const [socket, { isIdle }] of connections) if (isIdle) socket.destroy();
  };
  server.on('request', serve);
  server.on('checkContinue', (incoming, outgoing) => serve(incoming, outgoing, true));
  // S3 ignores an expectation that it does not know, where node:http would answer 417.
  server.on('checkExpectation', serve);
  server.on('clientError', (error: NodeJS.ErrnoException, socket: Duplex) => {
    const connection = connections.get(socket);
    if (!connection || !socket.writable || error.code === 'ECONNRESET') return void socket.destroy();
    connection.endWith(() => {
      if (!socket.writable || connection.response?.headersSent) socket.destroy();
      else socket.end(serialize(refuse(unreadableRequest(error.code), 'GET')), () => socket.destroy());
    });
  });

  // The listener stays: a failed accept, as when files run out, is an error too and must not end the process.
  await new Promise<void>((resolve, reject) =>
    server.on('error', reject).listen({ ...listenOptions(address), backlog: 4096 }, resolve),
  );
  const bound = { host: address.host, port: (server.address() as AddressInfo).port };
  return {
    address: bound,
    url: `${tls ? 'https' : 'http'}://${formatAddress(bound)}`,
    useCertificate: (certificate): void => (server as https.Server).setSecureContext(certificate),
    async close(graceMs = 0): Promise<void> {
      terms.keepAlive = false;
      const sweeper = setInterval(() => server.closeIdleConnections(), 50);
      const deadline = setTimeout(() => server.closeAllConnections(), graceMs);
      await new Promise((resolve) => server.close(resolve));
      clearInterval(sweeper);
      clearTimeout(deadline);
    },
  };
}

/** Two servers on a request's way could each take another of them (RFC 9112, section 3.2). */
function repeatsHost({ rawHeaders }: http.IncomingMessage): boolean {
  return rawHeaders.filter((text, i) => i % 2 === 0 && text.length === 4 && text.toLowerCase() === 'host').length > 1;
}

function unreadableRequest(code: string | undefined): Fault {
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT') return 'timeout';
  return code === 'HPE_HEADER_OVERFLOW' ? 'headers-too-large' : 'malformed';
}

function serialize({ status, headers, body }: HttpResponse): string {
  const lines = Object.entries({ ...headers, connection: 'close' }).map(([name, value]) => `${name}: ${value}\r\n`);
  return `HTTP/1.1 ${status} ${http.STATUS_CODES[status]}\r\n${lines.join('')}\r\n${body}`;
}
