import { Batch } from '../async/batch.ts';
import type { Connection } from './connection.ts';
import type { Terms } from './exchange.ts';
import type { HttpHandler, HttpRequest, HttpResponse } from './message.ts';
import { sendPlain } from './plain-response.ts';

interface Exchange {
  request: HttpRequest;
  connection: Connection;
  response: HttpResponse | undefined;
  handledAt: number;
}

/** A response that is ready within this time need not restart its connection's idle time. */
const PROMPT_MS = 1000;

/** Answers plain requests (see plain-request.ts) a turn at a time: it handles them all, and then sends them all. */
export class PlainExchanges {
  inFlight = 0;
  private readonly arrived = new Batch<Exchange>((all) => {
    const now = performance.now();
    for (const exchange of all) this.handle(exchange, now);
    this.sendAll(all.filter(({ response }) => response));
  });
  private readonly answered = new Batch<Exchange>((all) => this.sendAll(all));

  constructor(
    private readonly respond: HttpHandler,
    private readonly terms: Terms & { keepAlive: boolean },
  ) {}

  readonly add = (request: HttpRequest, connection: Connection): void => {
    connection.isHandling = true;
    this.arrived.add({ request, connection, response: undefined, handledAt: 0 });
  };

  private handle(exchange: Exchange, now: number): void {
    exchange.handledAt = now;
    this.inFlight++;
    try {
      const response = this.respond(exchange.request);
      if (!(response instanceof Promise)) exchange.response = response;
      else
        response.then(
          (late) => {
            exchange.response = late;
            this.answered.add(exchange);
          },
          () => this.end(exchange, 'cut'),
        );
    } catch {
      this.end(exchange, 'cut');
    }
  }

  private sendAll(all: Exchange[]): void {
    const promptSince = performance.now() - PROMPT_MS;
    for (const exchange of all) {
      const { request, connection, response, handledAt } = exchange;
      connection.isHandling = false;
      try {
        const sending = sendPlain(
          response as HttpResponse,
          request.method,
          connection.socket,
          this.terms,
          handledAt > promptSince,
        );
        if (!sending) this.end(exchange, 'sent');
        else
          sending.then(
            () => this.end(exchange, 'sent'),
            () => this.end(exchange, 'cut'),
          );
      } catch {
        this.end(exchange, 'cut');
      }
    }
  }

  private end({ connection }: Exchange, how: 'sent' | 'cut'): void {
    this.inFlight--;
    if (how === 'cut') connection.socket.destroy();
    connection.answered();
  }
}
