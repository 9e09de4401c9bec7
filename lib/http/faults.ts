import type { HttpResponse } from './message.ts';

/** What the server itself finds wrong with a request. */
export type Fault = 'busy' | 'timeout' | 'headers-too-large' | 'malformed' | 'incomplete-body';

/** How the protocol that runs on top of HTTP words its errors. */
export interface ErrorDialect {
  errorFor(fault: Fault): Error;
  /** Undefined for an error that is not meant for the client. */
  responseFor(error: unknown, method: string): HttpResponse | undefined;
}
