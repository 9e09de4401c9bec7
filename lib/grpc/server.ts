import { createServer, type IncomingHttpHeaders, type ServerHttp2Session, type ServerHttp2Stream } from 'node:http2';
import type { AddressInfo } from 'node:net';
import { MiB } from '../memory/bytes.ts';
import { type Address, formatAddress } from '../net/address.ts';
import { GrpcError, type Method, readMessages, SESSION_OPTIONS, STATUS, writeMessage } from './framing.ts';

/** Frees the connections of clients that vanished. A frozen Lambda is one of them, and reconnects when it wakes. */
const KEEPALIVE_MS = 120_000;
/** While this much is waiting to be sent to a client, nothing more is read from that client. */
const MAX_UNSENT_BYTES = 4 * MiB;

export interface ServerCall<Reply> {
  headers: IncomingHttpHeaders;
  /** `send` and `end` do nothing once the call has ended. */
  send(reply: Reply): void;
  end(error?: GrpcError): void;
}

export interface Receiver<Request> {
  receive(request: Request): void;
  /** The client has no more to send. */
  drained?(): void;
  /** The call is over, for whatever reason. */
  closed?(): void;
}

/** A handler may throw a GrpcError to refuse the call. */
export type Handler<Request, Reply> = (call: ServerCall<Reply>) => Receiver<Request>;

export class Server {
  private readonly http2 = createServer(SESSION_OPTIONS);
  private readonly sessions = new Set<ServerHttp2Session>();
  private readonly routes = new Map<string, (stream: ServerHttp2Stream, headers: IncomingHttpHeaders) => void>();

  constructor() {
    this.http2.on('session', (session) => this.watch(session));
    this.http2.on('stream', (stream, headers) => {
      stream.on('error', () => {});
      const route = this.routes.get(headers[':path'] ?? '');
      if (route) route(stream, headers);
      else finish(stream, new GrpcError(STATUS.unimplemented, 'There is no such method'));
    });
  }

  /** Returns the port. */
  listen(address: Address): Promise<number> {
    return new Promise((resolve, reject) => {
      this.http2.on('error', (cause) => reject(new Error(`Cannot listen on ${formatAddress(address)}`, { cause })));
      this.http2.listen(address, () => resolve((this.http2.address() as AddressInfo).port));
    });
  }

  add<Request, Reply>(method: Method<never, Request, Reply, unknown>, handler: Handler<Request, Reply>): void {
    this.routes.set(method.path, (stream, headers) => {
      const end = (error?: GrpcError): void => finish(stream, error);
      const send = (reply: Reply): void => {
        if (!stream.writable || stream.closed) return;
        if (!stream.headersSent) stream.respond(RESPONSE_HEADERS, { waitForTrailers: true });
        writeMessage(stream, method.reply.encode(reply));
        if (stream.writableLength > MAX_UNSENT_BYTES) stream.pause();
      };
      try {
        const { receive, drained, closed } = handler({ headers, send, end });
        readMessages(stream, (bytes) => stream.writable && receive(method.request.decode(bytes)), end);
        stream.on('drain', () => stream.resume());
        stream.on('end', () => drained?.()).on('close', () => closed?.());
      } catch (error) {
        end(error instanceof GrpcError ? error : new GrpcError(STATUS.internal, 'The call failed'));
      }
    });
  }

  /** Stops listening, and aborts every open call. */
  close(): void {
    this.http2.close();
    for (const session of this.sessions) session.destroy();
  }

  private watch(session: ServerHttp2Session): void {
    let hasAnswered = true;
    const keepalive = setInterval(() => {
      if (!hasAnswered || session.destroyed) return session.destroy();
      hasAnswered = false;
      session.ping((error) => {
        hasAnswered = !error;
      });
    }, KEEPALIVE_MS).unref();
    this.sessions.add(session);
    session.once('close', () => {
      clearInterval(keepalive);
      this.sessions.delete(session);
    });
  }
}

/** For a method with one request and one reply. `answer` may reject only with a GrpcError. */
export function unary<Request, Reply>(answer: (request: Request) => Promise<Reply>): Handler<Request, Reply> {
  return ({ send, end }) => {
    let only: Request | undefined;
    return {
      receive(request): void {
        only = request;
      },
      drained(): void {
        if (!only) end(new GrpcError(STATUS.unimplemented, 'The call had no request'));
        else
          answer(only)
            .then(send)
            .then(() => end(), end);
      },
    };
  };
}

const RESPONSE_HEADERS = {
  ':status': 200,
  'content-type': 'application/grpc+proto',
  'grpc-accept-encoding': 'identity,deflate,gzip',
};

function finish(stream: ServerHttp2Stream, error: GrpcError | undefined): void {
  if (!stream.writable || stream.closed) return;
  const status = { 'grpc-status': error?.code ?? STATUS.ok, 'grpc-message': encodeURI(error?.message ?? 'OK') };
  if (stream.headersSent) stream.once('wantTrailers', () => stream.sendTrailers(status)).end();
  else stream.respond({ ...RESPONSE_HEADERS, ...status }, { endStream: true });
  stream.resume();
}
