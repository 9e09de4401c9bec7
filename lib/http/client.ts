import type http from 'node:http';
import { pipeline } from 'node:stream/promises';
import { Cancelled, type Signal, throwIfCancelled } from '../async/cancellation.ts';
import { KiB } from '../memory/bytes.ts';
import { filterHeaders, flattenHeaders, type Headers, HOP_BY_HOP, joinHeaders } from './message.ts';
import { type Way, wayTo } from './way.ts';

export interface OutgoingRequest {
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
  /** Whether the server may have received the whole request. */
  readonly mayHaveRun: boolean;
  /** The connection came from the pool, and turned out to be closed. */
  readonly wasStale: boolean;

  constructor(cause: unknown, mayHaveRun: boolean, wasStale = false) {
    super('There was no answer', { cause });
    this.mayHaveRun = mayHaveRun;
    this.wasStale = wasStale;
  }
}

/** Below the five seconds after which common servers close an idle connection, so that we rarely race them. */
const IDLE_CONNECTION_MS = 4000;
/** RFC 9110 lets a server ignore `Expect: 100-continue`. */
const CONTINUE_PATIENCE_MS = 1000;
/** Reading this much of an unwanted body is cheaper than a new connection. */
const DRAINABLE_BYTES = 128 * KiB;
const MAX_HEADER_BYTES = 128 * KiB;

/** A pool of connections to one fixed host. It follows no redirect and decodes no body. */
export class HttpClient {
  private readonly way: Way;
  private readonly pool: http.Agent;
  private readonly unpooled: http.Agent;
  /** Whether the server answered the last `Expect: 100-continue` with 100 Continue. */
  private continues = true;

  constructor(endpoint: URL, proxy?: URL) {
    this.way = wayTo(endpoint, proxy);
    this.pool = this.way.createAgent({ keepAlive: true, timeout: IDLE_CONNECTION_MS });
    this.unpooled = this.way.createAgent({});
  }

  send(request: OutgoingRequest): Promise<IncomingResponse> {
    const { method, body, timeoutMs: timeout, signal } = request;
    const { way } = this;
    const path = way.pathPrefix + request.path;
    return new Promise((resolve, reject) => {
      throwIfCancelled(signal);
      const agent = request.onNewConnection ? this.unpooled : this.pool;
      const asksFirst = this.asksFirst(body, agent);
      const headers = flattenHeaders({
        ...request.headers,
        ...way.headers,
        ...(asksFirst && { expect: '100-continue' }),
      });
      const options = { ...way.address, agent, method, path, timeout, maxHeaderSize: MAX_HEADER_BYTES };
      const outgoing = way.transport.request({ ...options, headers });
      let incoming: http.IncomingMessage | undefined;
      let [connected, bodyStarted] = [false, !asksFirst];
      outgoing.once('socket', (socket) => {
        // Headers sent ahead of a body go out in the socket's encoding.
        socket.setDefaultEncoding('latin1');
        connected = !socket.connecting;
        if (!connected)
          socket.once('connect', () => {
            connected = true;
          });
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
        incoming = response;
        // MinIO closes the connection after a 412 without saying so, which would fail the next request.
        if (response.statusCode === 412) outgoing.shouldKeepAlive = false;
        // After an early refusal the rest of the request is never sent, so the connection cannot be used again.
        response.once('close', () => outgoing.writableFinished || outgoing.destroy());
        resolve(toResponse(response));
      });

      if (!asksFirst) return void outgoing.end(body as Buffer | undefined);
      const sendBody = (wasInvited: boolean): void => {
        clearTimeout(patience);
        if (incoming || outgoing.destroyed) return;
        this.continues = wasInvited;
        if (bodyStarted) return;
        bodyStarted = true;
        if (Buffer.isBuffer(body)) outgoing.end(body);
        else pipeline(reportingFailure(body ?? [], reject), outgoing).catch(() => outgoing.destroy());
      };
      const patience = setTimeout(sendBody, CONTINUE_PATIENCE_MS, false);
      outgoing.once('continue', () => sendBody(true)).once('close', () => clearTimeout(patience));
    });
  }

  /**
   * Whether to wait for 100 Continue before sending the body. A refusal then comes before a streamed body, rather than
   * as a broken pipe in the middle of it. And a dead pooled connection is noticed while the request is still safe to
   * repeat.
   */
  private asksFirst(body: OutgoingRequest['body'], agent: http.Agent): boolean {
    if (!Buffer.isBuffer(body)) return body !== undefined;
    return body.length > 0 && this.continues && Object.keys(agent.freeSockets).length > 0;
  }
}

/** Reports the body's own error before the abandoned connection can report a vaguer one. */
async function* reportingFailure(
  body: AsyncIterable<Buffer> | Buffer[],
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
