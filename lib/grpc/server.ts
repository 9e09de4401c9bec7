import {
  constants,
  createServer,
  type IncomingHttpHeaders,
  type OutgoingHttpHeaders,
  type ServerHttp2Stream,
} from 'node:http2';
import { systemClock, within } from '../async/clock.ts';
import { KiB, MiB } from '../memory/bytes.ts';
import type { Address } from '../net/address.ts';
import { Connections, FIRST_SETTINGS } from './connections.ts';
import {
  GrpcError,
  MAX_MESSAGE_BYTES,
  type Method,
  readMessages,
  SESSION_OPTIONS,
  SHORT_MESSAGE_BYTES,
  STATUS,
  writeMessage,
} from './framing.ts';
import { Listener } from './listener.ts';
import type { CallerCertificate, ServerTls } from './tls.ts';

/** While this much is waiting to be sent to a client, nothing more is read from that client. */
const MAX_UNSENT_BYTES = 4 * MiB;
/** One more displaces the oldest, so that calls that never end cannot keep a health check out. */
const MAX_PUBLIC_CALLS = 256;
const MAX_PUBLIC_HEADER_BYTES = 4 * KiB;
/** A connection outlives its token by this long at most. */
const REVOCATION_MS = 250;

export interface ServerCall<Reply> {
  /** Over TLS, `authorization` has the token that the caller's certificate stands for, whatever the caller sent. */
  headers: IncomingHttpHeaders;
  /** `send` and `end` do nothing once the call has ended. `sent` is called when the reply's bytes are no longer needed. */
  send(reply: Reply, sent?: () => void): void;
  end(error?: GrpcError): void;
}

export interface Receiver<Request> {
  receive(request: Request): void;
  /** The client has no more to send. */
  drained?(): void;
  /** The call is over, for whatever reason. */
  closed?(): void;
  /** The call takes one request and then ends by itself. */
  isUnary?: boolean;
}

/** A handler may throw a GrpcError to refuse the call. */
export type Handler<Request, Reply> = (call: ServerCall<Reply>) => Receiver<Request>;

/** The handler of a guarded method refuses callers whom it does not know. A public one takes one short request. */
type Access = 'guarded' | 'public';

interface Route {
  access: Access;
  start(stream: ServerHttp2Stream, headers: IncomingHttpHeaders): void;
}

export class Server {
  private readonly http2 = createServer({ ...SESSION_OPTIONS, settings: FIRST_SETTINGS });
  private readonly connections = new Connections();
  private readonly routes = new Map<string, Route>();
  private readonly publicCalls = new Set<ServerHttp2Stream>();
  /** The calls that would not end by themselves. */
  private readonly streams = new Set<ServerHttp2Stream>();
  private readonly listener: Listener;
  private revoking: NodeJS.Timeout | undefined;

  constructor(private readonly tls?: ServerTls) {
    this.listener = new Listener(tls, (socket) => {
      this.http2.once('session', (session) => this.connections.add(session, socket)).emit('connection', socket);
    });
    this.http2.on('stream', (stream, headers) => {
      const { session } = stream.on('error', () => {});
      if (!session) return;
      const access = this.dispatch(stream, headers, this.connections.certificateOf(session));
      this.connections.noteCall(session, access === 'guarded', headers.authorization);
    });
  }

  /** Returns the port. */
  async listen(address: Address): Promise<number> {
    const port = await this.listener.listen(address);
    const isAccepted = (authorization: string): boolean => this.tls?.accepts(authorization) ?? true;
    this.revoking = setInterval(() => this.connections.dropRevoked(isAccepted), REVOCATION_MS).unref();
    return port;
  }

  add<Request, Reply>(
    method: Method<never, Request, Reply, unknown>,
    handler: Handler<Request, Reply>,
    access: Access = 'guarded',
  ): void {
    const start: Route['start'] = (stream, headers) => {
      const end = (error?: GrpcError): void => finish(stream, error);
      const send = (reply: Reply, sent?: () => void): void => {
        if (!isOpen(stream)) return void sent?.();
        if (!stream.headersSent) stream.respond(RESPONSE_HEADERS, { waitForTrailers: true });
        writeMessage(stream, method.reply.encode(reply), sent);
        if (stream.writableLength > MAX_UNSENT_BYTES) stream.pause();
      };
      const timeoutMs = parseTimeout(headers['grpc-timeout']);
      const { receive, drained, closed, isUnary } = handler({ headers, send, end });
      let requestsLeft = isUnary || access === 'public' ? 1 : Infinity;
      readMessages(
        stream,
        (bytes) => {
          if (requestsLeft-- === 0) throw new GrpcError(STATUS.unimplemented, 'The method takes one request');
          if (isOpen(stream)) receive(method.request.decode(bytes));
        },
        end,
        access === 'public' ? SHORT_MESSAGE_BYTES : MAX_MESSAGE_BYTES,
      );
      const expire = (): void => end(new GrpcError(STATUS.deadlineExceeded, 'The deadline has passed'));
      const deadline = timeoutMs === undefined ? undefined : setTimeout(expire, timeoutMs).unref();
      if (!isUnary) this.streams.add(stream);
      stream.on('drain', () => stream.resume());
      stream.on('end', () => isOpen(stream) && drained?.());
      stream.on('close', () => {
        clearTimeout(deadline);
        this.streams.delete(stream);
        closed?.();
      });
    };
    this.routes.set(method.path, { access, start });
  }

  /** Sends GOAWAY, and ends streams as UNAVAILABLE. Unary calls and unsent replies get `graceMs` before it closes. */
  async stop(graceMs: number): Promise<void> {
    const allGone = this.listener.close();
    this.connections.goAway();
    for (const stream of this.streams) finish(stream, new GrpcError(STATUS.unavailable, 'The server is stopping'));
    await within(systemClock, graceMs, allGone);
    this.close();
  }

  /** Stops listening, and aborts every open call. */
  close(): void {
    clearInterval(this.revoking);
    void this.listener.close();
    this.connections.dropAll();
  }

  /** Returns the access of the method that accepted the call, if one did. */
  private dispatch(
    stream: ServerHttp2Stream,
    headers: IncomingHttpHeaders,
    certificate: CallerCertificate,
  ): Access | undefined {
    try {
      if (!/^application\/grpc($|[+;])/i.test(headers['content-type'] ?? '')) return void refuse(stream, NOT_GRPC);
      const route = this.routes.get(headers[':path'] ?? '');
      if (!route) throw new GrpcError(STATUS.unimplemented, 'There is no such method');
      const refusal = this.tls?.refusalOf(certificate, route.access === 'guarded');
      if (refusal) throw refusal;
      if (route.access === 'public') this.admitPublic(stream, headers);
      else if (certificate) headers.authorization = `Bearer ${this.tls?.tokenOf(certificate) ?? ''}`;
      route.start(stream, headers);
      return route.access;
    } catch (error) {
      return void finish(
        stream,
        error instanceof GrpcError ? error : new GrpcError(STATUS.internal, 'The call failed'),
      );
    }
  }

  private admitPublic(stream: ServerHttp2Stream, headers: IncomingHttpHeaders): void {
    const headerBytes = Object.entries(headers).reduce((sum, field) => sum + String(field).length, 0);
    if (headerBytes > MAX_PUBLIC_HEADER_BYTES)
      throw new GrpcError(STATUS.resourceExhausted, `Headers may have ${MAX_PUBLIC_HEADER_BYTES} bytes at most`);
    this.publicCalls.add(stream.on('close', () => this.publicCalls.delete(stream)));
    const [oldest] = this.publicCalls;
    if (this.publicCalls.size <= MAX_PUBLIC_CALLS || !oldest) return;
    this.publicCalls.delete(oldest);
    setImmediate(displace, oldest);
  }
}

/** For a method with one request and one reply. `answer` may reject only with a GrpcError. */
export function unary<Request, Reply>(answer: (request: Request) => Promise<Reply>): Handler<Request, Reply> {
  return ({ send, end }) => {
    let only: Request | undefined;
    return {
      isUnary: true,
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
const NOT_GRPC = { ':status': 415 };

const MS_PER_UNIT = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };
const MAX_TIMER_MS = 2 ** 31 - 1;

function parseTimeout(header: string | string[] | undefined): number | undefined {
  if (header === undefined) return undefined;
  const [, count, unit] = /^(\d{1,8})([HMSmun])$/.exec(String(header)) ?? [];
  if (!unit) throw new GrpcError(STATUS.internal, 'The grpc-timeout cannot be read');
  return Math.min(Number(count) * MS_PER_UNIT[unit as keyof typeof MS_PER_UNIT], MAX_TIMER_MS);
}

function isOpen(stream: ServerHttp2Stream): boolean {
  return stream.writable && !stream.closed;
}

function finish(stream: ServerHttp2Stream, error: GrpcError | undefined): void {
  if (!isOpen(stream)) return;
  const status = { 'grpc-status': error?.code ?? STATUS.ok, 'grpc-message': encodeURI(error?.message ?? 'OK') };
  if (stream.headersSent) {
    stream.once('wantTrailers', () => {
      stream.sendTrailers(status);
      hangUp(stream);
    });
    stream.end().removeAllListeners('data').resume();
  } else refuse(stream, { ...RESPONSE_HEADERS, ...status });
}

function refuse(stream: ServerHttp2Stream, headers: OutgoingHttpHeaders): void {
  stream.respond(headers, { endStream: true });
  stream.removeAllListeners('data').resume();
  hangUp(stream);
}

/**
 * Resets the stream if the client is still sending once our last frame has gone out. It must wait for a turn of its own:
 * Node 20 can spin for ever if one stream is reset while it handles the reset of another.
 */
function hangUp(stream: ServerHttp2Stream): void {
  if (!stream.readableEnded) setImmediate(() => stream.destroyed || stream.state.remoteClose || stream.close());
}

/**
 * Clients take this reset for RESOURCE_EXHAUSTED. A status would wait behind replies that are not being read. This is no
 * closure, because the stack of the stream's error would then keep the newer stream in memory, and that one the next.
 */
function displace(stream: ServerHttp2Stream): void {
  stream.close(constants.NGHTTP2_ENHANCE_YOUR_CALM);
}
