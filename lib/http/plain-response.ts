// Writes the response to a plain request (see plain-request.ts) straight to the socket, if its length is known.
import { IncomingMessage, ServerResponse, STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import { KiB, writeParts } from '../memory/bytes.ts';
import { send, stream, type Terms } from './exchange.ts';
import type { HttpResponse } from './message.ts';
import { writeAtOnce } from './short-cuts.ts';

/** Longer than a load balancer's usual 60 s, so that it never reuses a connection that we are closing. */
export const KEEP_ALIVE_MS = 75_000;
const KEEP_ALIVE = `Connection: keep-alive\r\nKeep-Alive: timeout=${KEEP_ALIVE_MS / 1000}\r\n\r\n`;

/** Up to this size, copying the headers and the body into one buffer is cheaper than writing two. */
const MAX_JOINED_BYTES = 16 * KiB;
const UNSAFE_IN_VALUE = /[^\t\x20-\x7e\x80-\xff]/;

/** Reused for each response, unless the kernel did not take the whole of the last write. */
let scratch = Buffer.allocUnsafeSlow(2 * MAX_JOINED_BYTES);
let date = { second: 0, line: '' };

/**
 * Returns a promise only if the response is still being sent. Throws or rejects if the connection must be cut. Only a
 * write to the stream restarts the connection's idle time, so only a prompt response may go past it.
 */
export function sendPlain(
  response: HttpResponse,
  method: string,
  socket: Socket,
  terms: Terms & { keepAlive: boolean },
  isPrompt = false,
): Promise<void> | undefined {
  const { body } = response;
  const head = terms.keepAlive && socket.writable && hasItsLength(response, method) ? headOf(response) : undefined;
  if (head === undefined || head.length > MAX_JOINED_BYTES) return sendThroughNode(response, method, socket, terms);
  if (typeof body === 'function') {
    const outlet = { socket, sink: socket, method, begin: (): unknown => socket.write(head, 'latin1') };
    return stream(body, outlet, terms).then((refusal) => refusal && sendPlain(refusal, method, socket, terms));
  }
  const headBytes = scratch.write(head, 'latin1');
  const isJoined = body !== undefined && body.length <= MAX_JOINED_BYTES;
  if (isJoined) scratch.set(body, headBytes);
  const [frontBytes, rest] = isJoined ? [headBytes + body.length, undefined] : [headBytes, body];
  const taken = isPrompt ? writeAtOnce(socket, scratch, frontBytes, rest) : 0;
  if (taken === frontBytes + (rest?.length ?? 0)) return undefined;
  const front = scratch.subarray(Math.min(taken, frontBytes), frontBytes);
  socket.cork();
  writeParts(socket, rest ? [front, rest.subarray(Math.max(0, taken - frontBytes))] : [front]);
  socket.uncork();
  if (socket.writableLength > 0) scratch = Buffer.allocUnsafeSlow(scratch.length);
  return socket.writableLength > 0 ? untilTaken(socket, terms.timeoutMs) : undefined;
}

function hasItsLength({ status, headers, body }: HttpResponse, method: string): boolean {
  if (method === 'HEAD' || status === 304) return body === undefined;
  const length = status === 204 ? undefined : headers['content-length'];
  return typeof body === 'function' ? length !== undefined : Number(length) === body?.length;
}

/** The status line and headers. Undefined if a header value is invalid, so that node:http gets to reject it. */
function headOf({ status, headers }: HttpResponse): string | undefined {
  let head = `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? 'unknown'}\r\n`;
  for (const name in headers) {
    const value = headers[name] as string;
    if (UNSAFE_IN_VALUE.test(value)) return undefined;
    head += `${name}: ${value}\r\n`;
  }
  return head + (headers.date === undefined ? dateLine() : '') + KEEP_ALIVE;
}

function dateLine(): string {
  const second = Math.floor(Date.now() / 1000);
  if (second !== date.second) date = { second, line: `Date: ${new Date(second * 1000).toUTCString()}\r\n` };
  return date.line;
}

function untilTaken(socket: Socket, timeoutMs: number): Promise<void> {
  return new Promise((resolve) => {
    const deadline = setTimeout(() => socket.destroy(), timeoutMs).unref();
    socket.write('', () => resolve(clearTimeout(deadline)));
  });
}

/** Leaves chunked encoding and closing the connection to node:http, so that each has one implementation. */
async function sendThroughNode(
  response: HttpResponse,
  method: string,
  socket: Socket,
  terms: Terms & { keepAlive: boolean },
): Promise<void> {
  const incoming = Object.assign(new IncomingMessage(socket), { method, httpVersionMajor: 1, httpVersionMinor: 1 });
  const outgoing = Object.assign(new ServerResponse(incoming), { _keepAliveTimeout: KEEP_ALIVE_MS });
  outgoing.shouldKeepAlive = terms.keepAlive;
  const ended = new Promise<void>((resolve) =>
    socket.destroyed ? resolve() : outgoing.once('finish', resolve).once('close', resolve),
  );
  outgoing.assignSocket(socket);
  await send(response, outgoing, terms);
  await ended;
  outgoing.detachSocket(socket);
  outgoing.emit('close');
  if (!outgoing.shouldKeepAlive) socket.destroySoon();
}
