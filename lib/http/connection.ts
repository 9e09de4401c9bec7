import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Signal } from '../cancellation.ts';
import { departureOf } from './exchange.ts';
import type { HttpRequest } from './message.ts';
import { readPlainRequest } from './plain-request.ts';

const BLANK_LINE = 0x0d0a0d0a;

/**
 * Stands between a socket and the parser of node:http. Plain requests are answered without that parser, which gets all
 * other bytes and keeps its timeouts and limits.
 *
 * Only the parser says where one of its requests ends. It is given the last byte of a chunk by itself, and if that very
 * byte completes a request, the next chunk begins a new one. Until then, and on a new connection, it gets everything.
 */
export class Connection {
  /** Whether a plain request is being answered. node:http takes the connection for idle meanwhile. */
  isBusy = false;
  private isBetweenRequests = false;
  private latest: IncomingMessage | undefined;
  private unanswered = 0;
  private isHoldingBack = false;
  private readonly socket: Socket;
  private readonly departure: Signal;
  private readonly parse: (chunk: Buffer) => void;
  private readonly answer: (request: HttpRequest, socket: Socket) => Promise<void>;

  /** For a socket that node:http has just taken. `answer` must not reject. */
  constructor(socket: Socket, answer: (request: HttpRequest, socket: Socket) => Promise<void>) {
    this.socket = socket;
    this.answer = answer;
    this.departure = departureOf(socket);
    [this.parse] = socket.listeners('data') as [(chunk: Buffer) => void];
    socket.on('data', (chunk: Buffer) => this.receive(chunk)).off('data', this.parse);
  }

  get isIdle(): boolean {
    return this.isBetweenRequests && this.unanswered === 0 && !this.isBusy;
  }

  /** To be told of each request that the parser has found. */
  parsed(incoming: IncomingMessage, outgoing: ServerResponse): void {
    this.latest = incoming;
    this.unanswered++;
    outgoing.once('close', () => this.unanswered--);
  }

  private receive(chunk: Buffer): void {
    if (this.isBusy) {
      this.isHoldingBack = true;
      this.socket.pause().unshift(chunk);
      return;
    }
    const request = this.isIdle && this.socket.writable ? readPlainRequest(chunk, this.departure) : undefined;
    this.isBusy = request !== undefined;
    if (request) void this.answer(request, this.socket).then(this.answered);
    else this.passOn(chunk);
  }

  private readonly answered = (): void => {
    this.isBusy = false;
    if (this.isHoldingBack) this.socket.resume();
    this.isHoldingBack = false;
  };

  private passOn(chunk: Buffer): void {
    const { socket } = this;
    this.isBetweenRequests = false;
    // Other chunks are most likely of a body, which would only suffer from being cut up.
    if (chunk.length <= 4 || chunk.readUInt32BE(chunk.length - 4) !== BLANK_LINE) {
      this.parse(chunk);
      return;
    }
    this.parse(chunk.subarray(0, -1));
    if (!socket.writable) return;
    // The parser has asked for a pause, and must get nothing until it ends.
    if (socket.isPaused()) return void socket.unshift(chunk.subarray(-1));
    const completed = this.latest?.complete ? this.latest : undefined;
    this.parse(chunk.subarray(-1));
    const { latest } = this;
    // After an offer to upgrade, the parser hides its errors until it has read another request.
    this.isBetweenRequests = latest !== completed && latest?.complete === true && latest.headers.upgrade === undefined;
  }
}
