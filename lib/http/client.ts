import type http from 'node:http';
import type { Duplex } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { Cancelled, type Signal, throwIfCancelled } from '../async/cancellation.ts';
import { KiB } from '../memory/bytes.ts';
import { filterHeaders, flattenHeaders, type Headers, HOP_BY_HOP, joinHeaders } from './message.ts';
import { type Way, wayTo } from './way.ts';

export interface OutgoingRequest {
  /** A host under the endpoint's name, with its scheme and port. Without it, the endpoint itself. */
  server?: URL | undefined;
  method: string;
  /** Includes the query, and is sent unchanged. */
  path: string;
  headers: Headers;
  /** If a streamed body throws, the request is abandoned and `send` rejects with that error. */
  body: Buffer | AsyncIterable<Buffer> | undefined;
  /** How long the server may stay silent. */
  timeoutMs: number;
  /** Cancels the request, or the reading of its response, with a Cancelled error. */
  signal?: Signal | undefined;
  onNewConnection?: boolean | undefined;
  /** Wait for 100 Continue before reading a streamed body, so that a refusal spares its sender the upload. */
  asksFirst?: boolean | undefined;
}

/** The caller must either read the body or discard it. Discarding makes a pending read throw Cancelled. */
export interface IncomingResponse {
  status: number;
  headers: Headers;
  /** Throws if it ends short. Leaving the loop early discards the rest. */
  body: AsyncIterable<Buffer>;
  discard(): void;
}

export class NoAnswer extends Error {
  constructor(
    cause: unknown,
    /** Whether the server may have received the whole request. */
    readonly mayHaveRun: boolean,
    /** The connection came from the pool, and turned out to be closed. */
    readonly wasStale = false,
  ) {
    super('There was no answer', { cause });
  }
}

/** Below the five seconds after which common servers close an idle connection, so that we rarely race them. */
const IDLE_CONNECTION_MS = 4000;
/** RFC 9110 lets a server ignore `Expect: 100-continue`. */
const CONTINUE_PATIENCE_MS = 1000;
/** Reading this much of an unwanted body is cheaper than a new connection. */
const DRAINABLE_BYTES = 128 * KiB;
const MAX_HEADER_BYTES = 128 * KiB;

/** A pool of connections to one fixed endpoint. It follows no redirect and decodes no body. */
export class HttpClient {
  private readonly way: Way;
  private readonly pool: http.Agent;
  private readonly unpooled: http.Agent;
  /** When each pooled connection was last used, by the wall clock. */
  private readonly usedAt = new WeakMap<Duplex, number>();
  /** False once the server, or a proxy before it, has refused or ignored `Expect: 100-continue`. */
  private continues = true;

  constructor(
    private readonly endpoint: URL,
    proxy?: URL,
  ) {
    this.way = wayTo(endpoint, proxy);
    this.pool = this.way.createAgent({ keepAlive: true, timeout: IDLE_CONNECTION_MS });
    this.pool.on('free', (socket: Duplex) => this.usedAt.set(socket, Date.now()));
    this.unpooled = this.way.createAgent({});
  }

  send(request: OutgoingRequest): Promise<IncomingResponse> {
    const { method, body, timeoutMs: timeout, signal } = request;
    const hop = this.way.to(request.server ?? this.endpoint);
    const path = hop.pathPrefix + request.path;
    return new Promise((resolve, reject) => {
      throwIfCancelled(signal);
      const agent = request.onNewConnection ? this.unpooled : this.pool;
      if (method !== 'GET' && method !== 'HEAD') this.closeIdleConnections();
      const isStreamed = body !== undefined && !Buffer.isBuffer(body);
      const asksFirst = isStreamed && request.asksFirst === true && this.continues;
      const headers = flattenHeaders({
        ...request.headers,
        ...hop.headers,
        ...(asksFirst && { expect: '100-continue' }),
      });
      const patience = { timeoutMs: timeout, signal };
      const options = { ...hop.address, agent, method, path, timeout, patience, maxHeaderSize: MAX_HEADER_BYTES };
      const outgoing = this.way.transport.request({ ...options, headers });
      let incoming: http.IncomingMessage | undefined;
      let [connected, bodyStarted] = [false, !asksFirst];
      outgoing.once('socket', (socket) => {
        // Headers sent ahead of a body go out in the socket's encoding.
        socket.setDefaultEncoding('latin1');
        if (!outgoing.reusedSocket) readOnAfterReset(socket);
        if (isStreamed) outgoing.flushHeaders();
        connected = true;
      });

      const onSilence = (): void => {
        const waitingForOurReader = incoming !== undefined && (incoming.readableLength > 0 || incoming.complete);
        if (waitingForOurReader) outgoing.socket?.setTimeout(timeout).once('timeout', onSilence);
        else outgoing.destroy(new Error(`The server was silent for ${timeout} ms`));
      };
      const stopListening = signal?.onCancel(() => (incoming ?? outgoing).destroy(new Cancelled()));
      outgoing.once('timeout', onSilence);
      outgoing.once('close', () => {
        stopListening?.();
        outgoing.socket?.off('timeout', onSilence);
        // After an answer such as 101, node:http closes the connection and reports nothing.
        if (!incoming) reject(new NoAnswer('The connection closed without an answer', true));
      });

      outgoing.on('error', (error: NodeJS.ErrnoException) => {
        const wasStale = outgoing.reusedSocket && (error.code === 'ECONNRESET' || error.code === 'EPIPE');
        reject(error instanceof Cancelled ? error : new NoAnswer(error, connected && bodyStarted, wasStale));
      });

      outgoing.once('response', (response) => {
        if (response.statusCode === 407) return void outgoing.destroy(new Error('The proxy answered 407'));
        if (response.statusCode === 417 && asksFirst && !bodyStarted) {
          this.continues = false;
          resolve(this.send(request));
          return void outgoing.destroy();
        }
        incoming = response;
        // MinIO closes the connection after a 412 without saying so, which would fail the next request.
        if (response.statusCode === 412) outgoing.shouldKeepAlive = false;
        // A body that fits in the socket's buffers counts as sent, although a server that refused it may never read it.
        if (isStreamed && (response.statusCode ?? 0) >= 300) outgoing.shouldKeepAlive = false;
        // After an early refusal the rest of the request is never sent, so the connection cannot be used again.
        response.once('close', () => outgoing.writableFinished || outgoing.destroy());
        resolve(toResponse(response));
      });

      if (!isStreamed) return void outgoing.end(body);
      const sendBody = (): void =>
        void pipeline(reportingFailure(body, reject), outgoing).catch(() => outgoing.destroy());
      if (!asksFirst) return sendBody();
      const stopWaiting = (wasInvited: boolean): void => {
        clearTimeout(waiting);
        if (incoming || outgoing.destroyed) return;
        this.continues = wasInvited;
        if (bodyStarted) return;
        bodyStarted = true;
        sendBody();
      };
      const waiting = setTimeout(stopWaiting, CONTINUE_PATIENCE_MS, false);
      outgoing.once('continue', () => stopWaiting(true)).once('close', () => clearTimeout(waiting));
    });
  }

  /** A write cannot be repeated, so it must not depend on the pool's timers, which stop while a Lambda is frozen. */
  private closeIdleConnections(): void {
    const oldest = Date.now() - IDLE_CONNECTION_MS;
    for (const sockets of Object.values(this.pool.freeSockets))
      for (const socket of sockets ?? []) if ((this.usedAt.get(socket) ?? 0) < oldest) socket.destroy();
  }
}

/**
 * A server that refuses a body may answer and close while we still send. Node would drop the socket at the failed
 * write, with the answer unread. So that failure is held back, and the end of reading closes the socket.
 */
function readOnAfterReset(socket: Duplex): void {
  const { _write: write, _writev: writeMany } = socket;
  const patiently =
    (done: (error?: Error | null) => void) =>
    (error?: NodeJS.ErrnoException | null): void => {
      const isReset = error?.code === 'EPIPE' || error?.code === 'ECONNRESET';
      if (isReset && socket.readable) socket.once('close', () => done(error));
      else done(error);
    };
  socket._write = (chunk, encoding, done): void => write.call(socket, chunk, encoding, patiently(done));
  socket._writev = (chunks, done): void => writeMany?.call(socket, chunks, patiently(done));
}

/** Reports the body's own error before the abandoned connection can report a vaguer one. */
async function* reportingFailure(
  body: AsyncIterable<Buffer>,
  report: (error: unknown) => void,
): AsyncGenerator<Buffer> {
  try {
    yield* body;
  } catch (error) {
    report(error);
    throw error;
  }
}

function toResponse(incoming: http.IncomingMessage): IncomingResponse {
  const headers = filterHeaders(joinHeaders(incoming.rawHeaders), (name) => !HOP_BY_HOP.has(name));
  return {
    status: incoming.statusCode ?? 502,
    headers,
    body: incoming,
    discard(): void {
      const isDrainable = incoming.complete || Number(headers['content-length']) <= DRAINABLE_BYTES;
      if (isDrainable && incoming.listenerCount('readable') === 0) incoming.resume();
      else incoming.destroy(new Cancelled());
    },
  };
}
