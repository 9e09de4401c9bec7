import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Signal } from '../async/cancellation.ts';
import { departureOf } from './exchange.ts';
import { watchHalfClosed } from './half-close.ts';
import type { HttpRequest } from './message.ts';
import { readPlainRequest } from './plain-request.ts';
import { readFirst } from './short-cuts.ts';

const BLANK_LINE = 0x0d0a0d0a;

type Answer = (request: HttpRequest, connection: Connection) => void;

/**
 * Sits between a socket and the parser of node:http. Plain requests (see plain-request.ts) are answered without that
 * parser, which gets all other bytes and keeps its timeouts and limits.
 *
 * Only the parser knows where one of its requests ends. So it gets the last byte of a chunk separately: if that byte
 * completes a request, the next chunk begins a new one. Until then, and on a new connection, it gets everything.
 */
export class Connection {
  /** Whether a plain request is being answered. Meanwhile node:http believes that the connection is idle. */
  isBusy = false;
  /** Whether the handler is still at work on that request. */
  isHandling = false;
  private isBetweenRequests = false;
  private latest: IncomingMessage | undefined;
  private unanswered = 0;
  private isHoldingBack = false;
  /** Ends the connection, once the requests so far have their answers. */
  private ending: (() => void) | undefined;
  private readonly departure: Signal;
  private readonly remoteAddress: string | undefined;
  private readonly parse: (chunk: Buffer) => void;

  /** Call right after node:http has attached its parser to the socket. `answer` must lead to `answered`. */
  constructor(
    readonly socket: Socket,
    private readonly answer: Answer,
  ) {
    this.departure = departureOf(socket);
    // A socket that has closed can tell its address only if it was asked before.
    this.remoteAddress = socket.remoteAddress;
    [this.parse] = socket.listeners('data') as [(chunk: Buffer) => void];
    socket.on('data', (chunk: Buffer) => this.receive(chunk)).off('data', this.parse);
    readFirst(socket, (bytes, length) => this.takePlain(bytes, length));
    // node:http would close the connection as soon as the client has finished sending.
    const parseEnd = socket.listeners('end').at(-1) as () => void;
    socket.allowHalfOpen = true;
    socket.off('end', parseEnd).once('end', () => {
      this.endWith(parseEnd);
      if (socket.writable) watchHalfClosed(socket, () => this.isHandling || this.response?.headersSent === false);
    });
  }

  /** The one that node:http is writing, or will write next. */
  get response(): ServerResponse | undefined {
    return (this.socket as { _httpMessage?: ServerResponse })._httpMessage;
  }

  get isIdle(): boolean {
    return this.isBetweenRequests && this.unanswered === 0 && !this.isBusy;
  }

  /** Must be called for each request that the parser finds. */
  parsed(incoming: IncomingMessage, outgoing: ServerResponse): void {
    this.latest = incoming;
    this.unanswered++;
    outgoing.once('close', () => {
      this.unanswered--;
      this.endIfDue();
    });
  }

  /** Takes no more requests, and calls `ending` when all that arrived whole are answered. Only the first call counts. */
  endWith(ending: () => void): void {
    this.ending ??= ending;
    this.endIfDue();
  }

  /** Must be called when a plain request has had its answer. */
  answered(): void {
    this.isBusy = false;
    if (this.isHoldingBack) this.socket.resume();
    this.isHoldingBack = false;
    this.endIfDue();
  }

  private endIfDue(): void {
    const { ending } = this;
    if (!ending || this.isBusy || this.unanswered > (this.latest?.complete === false ? 1 : 0)) return;
    this.ending = undefined;
    ending();
  }

  private receive(chunk: Buffer): void {
    if (this.ending) return;
    if (this.isBusy) {
      this.isHoldingBack = true;
      this.socket.pause().unshift(chunk);
      return;
    }
    if (!this.takePlain(chunk, chunk.length)) this.passOn(chunk);
  }

  private takePlain(bytes: Buffer, length: number): boolean {
    if (this.ending || !this.isIdle || !this.socket.writable) return false;
    const request = readPlainRequest(bytes, this.departure, this.remoteAddress, length);
    if (!request) return false;
    this.isBusy = true;
    this.answer(request, this);
    return true;
  }

  private passOn(chunk: Buffer): void {
    const { socket } = this;
    this.isBetweenRequests = false;
    // A chunk that does not end in a blank line is most likely part of a body, so splitting it would only cost time.
    if (chunk.length <= 4 || chunk.readUInt32BE(chunk.length - 4) !== BLANK_LINE) {
      this.parse(chunk);
      return;
    }
    this.parse(chunk.subarray(0, -1));
    if (!socket.writable || this.ending) return;
    // The parser has paused the socket, and must get nothing until it resumes.
    if (socket.isPaused()) return void socket.unshift(chunk.subarray(-1));
    const completed = this.latest?.complete ? this.latest : undefined;
    this.parse(chunk.subarray(-1));
    const { latest } = this;
    // After an offer to upgrade, the parser hides its errors until it has read another request.
    this.isBetweenRequests = latest !== completed && latest?.complete === true && latest.headers.upgrade === undefined;
  }
}
