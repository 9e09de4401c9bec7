import http from 'node:http';
import https from 'node:https';
import { pipeline } from 'node:stream/promises';
import { urlToHttpOptions } from 'node:url';
import { KiB } from '../bytes.ts';
import { filterHeaders, flattenHeaders, type Headers, HOP_BY_HOP, joinHeaders } from './message.ts';

export interface OutgoingRequest {
  method: string;
  /** With its query, and sent as it is. */
  path: string;
  headers: Headers;
  /** If a streamed body throws, the request is abandoned and `send` rejects with that error. */
  body: Buffer | AsyncIterable<Buffer> | undefined;
  /** The longest silence. */
  timeoutMs: number;
}

/** Its receiver either reads the body or discards it. */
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

  constructor(cause: unknown, mayHaveRun: boolean) {
    super('There was no answer', { cause });
    this.mayHaveRun = mayHaveRun;
  }
}

/** The connection was idle in the pool and turned out to be closed, before anything could have been carried out. */
class StaleConnection extends Error {}

/** Below the five seconds after which common servers close an idle connection, so that we rarely race them. */
const IDLE_CONNECTION_MS = 4000;
/** RFC 9110 lets a server ignore `Expect: 100-continue`. */
const CONTINUE_PATIENCE_MS = 1000;
/** Reading this much of an unwanted body is cheaper than a new connection. */
const DRAINABLE_BYTES = 128 * KiB;
const MAX_HEADER_BYTES = 128 * KiB;
const NEVER_CONNECTED: readonly unknown[] = ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN'];

/** A pool of connections to one fixed host. It follows no redirect and decodes no body. */
export class HttpClient {
  private readonly transport: typeof http | typeof https;
  private readonly server: http.RequestOptions;
  private readonly agent: http.Agent;

  constructor(endpoint: URL) {
    this.transport = endpoint.protocol === 'https:' ? https : http;
    this.server = urlToHttpOptions(endpoint);
    this.agent = new this.transport.Agent({ keepAlive: true, timeout: IDLE_CONNECTION_MS });
  }

  async send(request: OutgoingRequest): Promise<IncomingResponse> {
    // Each failure takes one connection out of the pool, and a new connection is never stale.
    for (;;) {
      try {
        return await this.exchange(request);
      } catch (error) {
        if (!(error instanceof StaleConnection)) throw error;
      }
    }
  }

  private exchange(request: OutgoingRequest): Promise<IncomingResponse> {
    const { method, path, headers, body, timeoutMs: timeout } = request;
    const { hostname, port } = this.server;
    const reads = method === 'GET' || method === 'HEAD';
    return new Promise((resolve, reject) => {
      const options = { agent: this.agent, hostname, port, method, path, timeout, maxHeaderSize: MAX_HEADER_BYTES };
      const outgoing = this.transport.request({ ...options, headers: flattenHeaders(headers) });
      // Headers sent ahead of a body go out in the socket's encoding.
      outgoing.once('socket', (socket) => socket.setDefaultEncoding('latin1'));
      let incoming: http.IncomingMessage | undefined;
      let bodyStarted = false;

      const onSilence = (): void => {
        const waitingForOurReader = incoming !== undefined && (incoming.readableLength > 0 || incoming.complete);
        if (waitingForOurReader) outgoing.socket?.setTimeout(timeout).once('timeout', onSilence);
        else outgoing.destroy(new Error(`The server was silent for ${timeout} ms`));
      };
      outgoing.once('timeout', onSilence);
      outgoing.once('close', () => {
        outgoing.socket?.off('timeout', onSilence);
        // After an answer such as 101, node:http closes the connection and reports nothing.
        if (!incoming) reject(new NoAnswer('The connection closed without an answer', true));
      });

      outgoing.on('error', (error: NodeJS.ErrnoException) => {
        const closed = error.code === 'ECONNRESET' || error.code === 'EPIPE';
        const repeatable = !bodyStarted && (reads || !outgoing.writableEnded);
        if (closed && repeatable && outgoing.reusedSocket) return reject(new StaleConnection());
        const sent = (outgoing.writableEnded || bodyStarted) && !NEVER_CONNECTED.includes(error.code);
        reject(new NoAnswer(error, sent));
      });

      outgoing.once('response', (response) => {
        incoming = response;
        // After an early refusal the rest of the request is never sent, so the connection cannot be used again.
        response.once('close', () => outgoing.writableFinished || outgoing.destroy());
        resolve(toResponse(response));
      });

      if (!body || Buffer.isBuffer(body)) return void outgoing.end(body);
      const sendBody = (): void => {
        clearTimeout(patience);
        if (bodyStarted || incoming || outgoing.destroyed) return;
        bodyStarted = true;
        pipeline(reportingFailure(body, reject), outgoing).catch(() => outgoing.destroy());
      };
      const patience = setTimeout(sendBody, CONTINUE_PATIENCE_MS);
      outgoing.once('continue', sendBody).once('close', () => clearTimeout(patience));
    });
  }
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
      if (incoming.complete || Number(headers['content-length']) <= DRAINABLE_BYTES) incoming.resume();
      else incoming.destroy();
    },
  };
}
