import http from 'node:http';
import https from 'node:https';
import { pipeline } from 'node:stream/promises';
import { urlToHttpOptions } from 'node:url';
import { KiB } from '../../bytes.ts';
import { filterHeaders, flattenHeaders, type Headers, HOP_BY_HOP, joinHeaders } from '../../http/message.ts';
import { type Credentials, canonicalQuery, EMPTY_SHA256, Signer, UNSIGNED_PAYLOAD } from '../auth/sigv4.ts';
import { S3Error } from '../errors.ts';
import { lengthOf, parseContentRange } from '../range.ts';
import { pathOf } from '../target.ts';
import { type Upstream, UpstreamError, type UpstreamRequest, type UpstreamResponse } from './upstream.ts';

export interface HttpUpstreamOptions {
  endpoint: URL;
  region: string;
  /** Asked on every request, so that temporary credentials can change. */
  credentials(): Promise<Credentials>;
  /** The longest silence during a read. */
  timeoutMs: number;
}

/** Below the five seconds after which common servers close an idle connection, so that we rarely race them. */
const IDLE_CONNECTION_MS = 4000;
/** A store may copy or assemble gigabytes before it sends a byte. */
const WRITE_TIMEOUT_FACTOR = 10;
/** RFC 9110 lets a server ignore `Expect: 100-continue`. */
const CONTINUE_PATIENCE_MS = 1000;
/** Reading this much of an unwanted body is cheaper than a new connection. */
const DRAINABLE_BYTES = 128 * KiB;
const MAX_HEADER_BYTES = 128 * KiB;
const NEVER_CONNECTED: readonly unknown[] = ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN'];

/** The connection was idle in the pool and turned out to be closed, before anything could have been carried out. */
class StaleConnection extends Error {}

/**
 * Signs requests and sends them, path style, to one fixed host. It follows no redirect and decodes no body, so no
 * request can steer our credentials elsewhere and bytes arrive as they are stored.
 */
export class HttpUpstream implements Upstream {
  private readonly options: HttpUpstreamOptions;
  private readonly transport: typeof http | typeof https;
  private readonly server: http.RequestOptions;
  private readonly agent: http.Agent;
  private readonly signer: Signer;

  constructor(options: HttpUpstreamOptions) {
    this.options = options;
    this.transport = options.endpoint.protocol === 'https:' ? https : http;
    this.server = urlToHttpOptions(options.endpoint);
    this.agent = new this.transport.Agent({ keepAlive: true, timeout: IDLE_CONNECTION_MS });
    this.signer = new Signer(options.region);
  }

  async send(request: UpstreamRequest): Promise<UpstreamResponse> {
    const path = pathOf(request);
    const query = canonicalQuery(request.params);
    const headers = await this.headersFor(request, path, query);
    // Each failure takes one connection out of the pool, and a new connection is never stale.
    for (;;) {
      try {
        return await this.exchange(request, query ? `${path}?${query}` : path, headers);
      } catch (error) {
        if (!(error instanceof StaleConnection)) throw error;
      }
    }
  }

  private async headersFor(request: UpstreamRequest, path: string, query: string): Promise<Headers> {
    const { method, body } = request;
    const headers: Headers = { ...request.headers, host: this.options.endpoint.host };
    if (Buffer.isBuffer(body)) headers['content-length'] = String(body.length);
    else if (body) {
      // A refusal then comes before the body, rather than as a broken pipe in the middle of it.
      headers.expect = '100-continue';
      if (headers['content-length'] === undefined) headers['transfer-encoding'] = 'chunked';
    } else if (method !== 'GET' && method !== 'HEAD') headers['content-length'] = '0';
    if (request.unsigned) return headers;
    const credentials = await this.options.credentials().catch((cause: unknown) => {
      throw new UpstreamError(cause, false);
    });
    const payloadHash = request.payloadHash ?? (body ? UNSIGNED_PAYLOAD : EMPTY_SHA256);
    return this.signer.sign({ method, path, query, headers, payloadHash }, credentials);
  }

  private exchange({ method, body }: UpstreamRequest, path: string, headers: Headers): Promise<UpstreamResponse> {
    const { hostname, port } = this.server;
    const reads = method === 'GET' || method === 'HEAD';
    const timeout = this.options.timeoutMs * (reads ? 1 : WRITE_TIMEOUT_FACTOR);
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
        else outgoing.destroy(new Error(`S3 was silent for ${timeout} ms`));
      };
      outgoing.once('timeout', onSilence);
      outgoing.once('close', () => {
        outgoing.socket?.off('timeout', onSilence);
        // After an answer such as 101, node:http closes the connection and reports nothing.
        if (!incoming) reject(new UpstreamError('The connection closed without an answer', true));
      });

      outgoing.on('error', (error: NodeJS.ErrnoException) => {
        const closed = error.code === 'ECONNRESET' || error.code === 'EPIPE';
        const repeatable = !bodyStarted && (reads || !outgoing.writableEnded);
        if (closed && repeatable && outgoing.reusedSocket) return reject(new StaleConnection());
        const sent = (outgoing.writableEnded || bodyStarted) && !NEVER_CONNECTED.includes(error.code);
        reject(new UpstreamError(error, sent));
      });

      outgoing.once('response', (response) => {
        incoming = response;
        // After an early refusal the rest of the request is never sent, so the connection cannot be used again.
        response.once('close', () => outgoing.writableFinished || outgoing.destroy());
        resolve(toResponse(response, method));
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
    if (error instanceof S3Error) report(error);
    throw error;
  }
}

function toResponse(incoming: http.IncomingMessage, method: string): UpstreamResponse {
  const headers = filterHeaders(joinHeaders(incoming.rawHeaders), (name) => !HOP_BY_HOP.has(name));
  const status = incoming.statusCode ?? 502;
  const range = status === 206 && method !== 'HEAD' ? parseContentRange(headers['content-range']) : undefined;
  return {
    status,
    headers,
    body: readBody(incoming, range ? lengthOf(range.span) : 0),
    discard(): void {
      if (incoming.complete || Number(headers['content-length']) <= DRAINABLE_BYTES) incoming.resume();
      else incoming.destroy();
    },
  };
}

/** node:http holds a body to its Content-Length. A range that comes without one still says how long it must be. */
async function* readBody(incoming: http.IncomingMessage, minLength: number): AsyncGenerator<Buffer> {
  try {
    let length = 0;
    for await (const chunk of incoming) {
      length += chunk.length;
      yield chunk;
    }
    if (length < minLength) throw new Error('The body is shorter than its Content-Range');
  } catch (cause) {
    throw new UpstreamError(cause, true);
  }
}
