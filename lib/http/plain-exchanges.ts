import { Batch } from '../async/batch.ts';
import type { Connection } from './connection.ts';
import type { Terms } from './exchange.ts';
import type { HttpHandler, HttpRequest, HttpResponse } from './message.ts';
import { sendPlain } from './plain-response.ts';

interface Exchange {
  request: HttpRequest;
  connection: Connection;
  response: HttpResponse | undefined;
}

/** Answers plain requests (see plain-request.ts) a turn at a time: it handles them all, and then sends them all. */
export class PlainExchanges {
  inFlight = 0;
  private readonly arrived = new Batch<Exchange>((all) => {
    for (const exchange of all) this.handle(exchange);
    this.sendAll(
      all.filter(({ response }) => response),
      true,
    );
  });
  private readonly answered = new Batch<Exchange>((all) => this.sendAll(all, false));

  constructor(
    private readonly respond: HttpHandler,
    private readonly terms: Terms & { keepAlive: boolean },
  ) {}

  readonly add = (request: HttpRequest, connection: Connection): void => {
    connection.isHandling = true;
    this.arrived.add({ request, connection, response: undefined });
  };

  private handle(exchange: Exchange): void {
    this.inFlight++;
    try {
      const response = this.respond(exchange.request);
      if (!(response instanceof Promise)) exchange.response = response;
      else
        response.then(
          (late) => this.answered.add({ ...exchange, response: late }),
          () => this.end(exchange, 'cut'),
        );
    } catch {
      this.end(exchange, 'cut');
    }
  }

  private sendAll(all: Exchange[], arePrompt: boolean): void {
    for (const exchange of all) {
      const { request, connection, response } = exchange;
      connection.isHandling = false;
      try {
        const sending = sendPlain(response as HttpResponse, request.method, connection.socket, this.terms, arePrompt);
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
