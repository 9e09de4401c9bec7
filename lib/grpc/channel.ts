import { type ClientHttp2Session, connect, type IncomingHttpHeaders } from 'node:http2';
import { MiB } from '../memory/bytes.ts';
import { addressOf } from '../net/node-entry.ts';
import { GrpcError, type Method, readMessages, SESSION_OPTIONS, STATUS, writeMessage } from './framing.ts';
import type { ClientTls } from './tls.ts';
import type { UnaryClient } from './unary-client.ts';

/** The HTTP/2 flow-control window. With less, the server stalls. With much more, small hits queue behind blocks. */
export const WINDOW_BYTES = 4 * MiB;

export interface Listener<Reply> {
  receive(reply: Reply): void;
  /** Called once, with undefined if the call succeeded. */
  ended(error: GrpcError | undefined): void;
}

export interface ClientCall<Request> {
  /** Calls back once the message has been handed to the connection, or cannot be. */
  send(request: Request, sent?: () => void): void;
  end(): void;
  cancel(): void;
}

/**
 * The way to one gRPC server. Streams use our own code, and unary calls use grpc-js. Each kind has one connection, which
 * is made when a call needs it and does not keep the process alive.
 */
export class Channel {
  private session: ClientHttp2Session | undefined;
  private unary: Promise<UnaryClient> | undefined;
  private readonly address: string;

  /**
   * The server is `host:port`, or `name@host:port`. With `tls`, the certificate stands for the token, and the token
   * itself is not sent: a server that has stolen an old token must not learn the new one.
   */
  constructor(
    server: string,
    private readonly tls?: ClientTls,
  ) {
    this.address = addressOf(server);
  }

  open<Request, Reply>(
    method: Method<Request, unknown, never, Reply>,
    token: string | undefined,
    listener: Listener<Reply>,
  ): ClientCall<Request> {
    const stream = this.connected().request({
      ':method': 'POST',
      ':path': method.path,
      'content-type': 'application/grpc',
      te: 'trailers',
      ...(token !== undefined && !this.tls && { authorization: `Bearer ${token}` }),
    });
    let status: GrpcError | undefined;
    const readStatus = (headers: IncomingHttpHeaders): void => {
      const [code, message = ''] = [headers['grpc-status'], headers['grpc-message']];
      if (code !== undefined) status ??= new GrpcError(Number(code), percentDecoded(String(message)));
    };
    const abort = (error: GrpcError): void => {
      status ??= error;
      stream.destroy();
    };
    readMessages(stream, (bytes) => listener.receive(method.reply.decode(bytes)), abort);
    stream.on('response', readStatus).on('trailers', readStatus);
    stream.on('error', (cause) =>
      abort(this.tls?.refusalIn(cause.message) ?? new GrpcError(STATUS.unavailable, 'The connection failed', cause)),
    );
    // Destroying a stream resets it, and a server hangs up on a client that resets many.
    stream.on('end', () => stream.writableEnded || stream.destroy());
    stream.on('close', () => {
      status ??= new GrpcError(STATUS.unavailable, 'The connection was closed');
      listener.ended(status.code === STATUS.ok ? undefined : status);
    });
    return {
      send: (request, sent): void =>
        stream.writable ? writeMessage(stream, method.request.encode(request), sent) : sent?.(),
      end: (): void => void stream.end(),
      cancel: (): void => abort(new GrpcError(STATUS.cancelled, 'The call was cancelled')),
    };
  }

  /** Rejects with a GrpcError. The first call loads grpc-js, and its deadline begins after that. */
  async call<Request, Reply>(
    method: Method<Request, unknown, never, Reply>,
    token: string | undefined,
    request: Request,
    deadlineMs: number,
  ): Promise<Reply> {
    this.unary ??= import('./unary-client.ts').then(({ UnaryClient }) => new UnaryClient(this.address, this.tls));
    return (await this.unary).call(method, this.tls ? undefined : token, request, deadlineMs);
  }

  /** Ends every open call as UNAVAILABLE. */
  close(): void {
    this.session?.destroy();
    this.unary?.then(
      (client) => client.close(),
      () => {},
    );
  }

  private connected(): ClientHttp2Session {
    if (this.session && !this.session.closed && !this.session.destroyed) return this.session;
    const settings = { initialWindowSize: WINDOW_BYTES, enablePush: false };
    const session = connect(`${this.tls ? 'https' : 'http'}://${this.address}`, {
      ...SESSION_OPTIONS,
      ...this.tls?.clientOptions(),
      settings,
    });
    // A failed session is reported through its calls.
    session.on('error', () => {});
    session.once('connect', () => session.destroyed || session.setLocalWindowSize(WINDOW_BYTES));
    session.unref();
    this.session = session;
    return session;
  }
}

function percentDecoded(text: string): string {
  return text.replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
}
