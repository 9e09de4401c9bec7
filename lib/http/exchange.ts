// Converts one request and its response between node:http's streams and our own types, with timeouts for slow clients.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Writable } from 'node:stream';
import { Cancellation, type Signal } from '../async/cancellation.ts';
import { type Bytes, KiB, partsOf, writeParts } from '../memory/bytes.ts';
import type { ErrorDialect } from './faults.ts';
import {
  flattenHeaders,
  type HttpRequest,
  type HttpResponse,
  joinHeaders,
  requestFor,
  type StreamedBody,
} from './message.ts';

/** A client must send at least this much within each timeout, so that a trickle of bytes counts as silence. */
const MIN_PROGRESS_BYTES = 4 * KiB;
/** Many clients read no answer until they have sent the whole body, so a refused upload is drained for this long. */
const LINGER_MS = 10_000;

export interface Terms {
  /** How long a client may keep us waiting. */
  timeoutMs: number;
  errors: ErrorDialect;
}

export function toRequest(
  incoming: IncomingMessage,
  outgoing: ServerResponse,
  expects: boolean,
  terms: Terms,
): HttpRequest {
  const headers = joinHeaders(incoming.rawHeaders);
  const hasBody = headers['transfer-encoding'] !== undefined || Number(headers['content-length'] ?? 0) > 0;
  // Send 100 Continue even with no body, or the client and node:http cannot tell whether the connection is reusable.
  if (expects && !hasBody) outgoing.writeContinue();
  const body = hasBody ? readBody(incoming, expects ? outgoing : undefined, terms) : undefined;
  const { method = 'GET', url = '/', socket } = incoming;
  return requestFor(method, url, headers, body, departureOf(socket), 'encrypted' in socket, socket.remoteAddress);
}

const departures = new WeakMap<Socket, Signal>();

/** A signal that is cancelled when the socket closes. All requests of a connection share it. */
export function departureOf(socket: Socket): Signal {
  const known = departures.get(socket);
  if (known) return known;
  const departure = new Cancellation();
  if (socket.destroyed) departure.cancel();
  else socket.once('close', () => departure.cancel());
  departures.set(socket, departure);
  return departure;
}

/** Sends 100 Continue, if the client asked for it, only when the body is first read, which is after authentication. */
async function* readBody(
  incoming: IncomingMessage,
  asker: ServerResponse | undefined,
  { timeoutMs, errors }: Terms,
): AsyncGenerator<Buffer> {
  asker?.writeContinue();
  // The connection has to outlive a body that is refused halfway, or the client would never see why.
  const chunks: AsyncIterator<Buffer> = incoming.iterator({ destroyOnReturn: false });
  let [progress, waitedMs] = [0, 0];
  try {
    for (;;) {
      const began = performance.now();
      const next = await nextWithin(chunks, timeoutMs - waitedMs, errors);
      if (next.done) return;
      progress += next.value.length;
      waitedMs += performance.now() - began;
      if (progress >= MIN_PROGRESS_BYTES) [progress, waitedMs] = [0, 0];
      else if (waitedMs >= timeoutMs && !incoming.complete) throw errors.errorFor('timeout');
      yield next.value;
    }
  } finally {
    void chunks.return?.();
  }
}

function nextWithin(chunks: AsyncIterator<Buffer>, ms: number, errors: ErrorDialect): Promise<IteratorResult<Buffer>> {
  return new Promise((resolve, reject) => {
    const deadline = setTimeout(() => reject(errors.errorFor('timeout')), Math.max(1, ms));
    void chunks
      .next()
      .then(resolve, () => reject(errors.errorFor('incomplete-body')))
      .then(() => clearTimeout(deadline));
  });
}

export function drain(incoming: IncomingMessage): void {
  const { socket } = incoming;
  const deadline = setTimeout(() => incoming.complete || socket.destroy(), LINGER_MS).unref();
  incoming.on('data', () => {}).once('end', () => clearTimeout(deadline));
}

/** Rejects if the body failed after part of it had gone out. The connection must then be cut. */
export function send(response: HttpResponse, outgoing: ServerResponse, terms: Terms): Promise<void> | undefined {
  const { status, headers, body } = response;
  if (typeof body === 'function') return sendStreamed(response, body, outgoing, terms);
  outgoing.writeHead(status, flattenHeaders(headers)).end(body);
  if (!outgoing.writableFinished) cutUnlessTaken(outgoing, terms.timeoutMs);
  return undefined;
}

function cutUnlessTaken(outgoing: ServerResponse, timeoutMs: number): void {
  // A pipelined response gets the socket, and starts to wait for the client, when those before it are done.
  if (!outgoing.socket) return void outgoing.once('socket', () => cutUnlessTaken(outgoing, timeoutMs));
  const deadline = setTimeout(() => outgoing.destroy(), timeoutMs).unref();
  outgoing.once('close', () => clearTimeout(deadline));
}

async function sendStreamed(
  { status, headers }: HttpResponse,
  body: StreamedBody,
  outgoing: ServerResponse,
  terms: Terms,
): Promise<void> {
  const { socket, method = 'GET' } = outgoing.req;
  const begin = (): unknown => outgoing.writeHead(status, flattenHeaders(headers));
  const refusal = await stream(body, { socket, sink: outgoing, method, begin }, terms);
  if (refusal) await send(refusal, outgoing, terms);
  else outgoing.end();
}

export interface Outlet {
  socket: Socket;
  /** The socket itself, or the ServerResponse that writes to it. */
  sink: Writable;
  method: string;
  /** Writes the status and the headers. */
  begin(): unknown;
}

/** Writes a streamed body. If that fails before its first byte, resolves to the error response to send instead. */
export async function stream(
  body: StreamedBody,
  { socket, sink, method, begin }: Outlet,
  terms: Terms,
): Promise<HttpResponse | undefined> {
  let hasBegun = false;
  let abandon: ((error: Error) => void) | undefined;
  const onClose = (): void => abandon?.(new Error('The client has gone.'));
  const silence = setTimeout(() => abandon && socket.destroy(), terms.timeoutMs);
  socket.once('close', onClose);
  const write = (chunk: Bytes): Promise<void> =>
    new Promise((resolve, reject) => {
      abandon = reject;
      if (socket.destroyed) return onClose();
      silence.refresh();
      const written = (error: Error | null | undefined): void => {
        abandon = undefined;
        if (error) reject(error);
        else resolve();
      };
      socket.cork();
      try {
        if (!hasBegun) begin();
        hasBegun = true;
        writeParts(sink, partsOf(chunk), written);
      } finally {
        socket.uncork();
      }
    });
  try {
    await body(write);
    if (!hasBegun) begin();
    return undefined;
  } catch (error) {
    const refusal = hasBegun ? undefined : terms.errors.responseFor(error, method);
    if (!refusal) throw error;
    return refusal;
  } finally {
    clearTimeout(silence);
    socket.off('close', onClose);
  }
}
