import type { ErrorDialect, Fault } from '../http/faults.ts';
import type { HttpHandler, HttpResponse } from '../http/message.ts';
import { type HttpServerOptions, MAX_HEADER_BYTES, type RunningServer, serveHttp } from '../http/server.ts';
import type { Instruments } from '../telemetry/instruments.ts';
import { seldom } from '../telemetry/log.ts';
import { type ErrorCode, errorResponse, S3Error } from './errors.ts';

const FAULTS: Record<Fault, [code: ErrorCode, message: string]> = {
  busy: ['SlowDown', 'Please reduce your request rate.'],
  timeout: [
    'RequestTimeout',
    'Your socket connection to the server was not read from or written to within the timeout period.',
  ],
  'headers-too-large': [
    'RequestHeaderSectionTooLarge',
    `Your request header section exceeds ${MAX_HEADER_BYTES} bytes.`,
  ],
  malformed: ['InvalidRequest', 'The request is not valid HTTP.'],
  'incomplete-body': ['IncompleteBody', 'The request body terminated unexpectedly.'],
};

const S3_ERRORS: ErrorDialect = {
  errorFor: (fault): S3Error => new S3Error(...FAULTS[fault]),
  responseFor: (error, method): HttpResponse | undefined =>
    error instanceof S3Error ? errorResponse(error, method) : undefined,
};

export interface S3ServerOptions extends Omit<HttpServerOptions, 'errors' | 'onRefusal'> {
  /** Called for each refusal that never reaches the handler. */
  onRefusal?(code: ErrorCode): void;
}

/** An HTTP server whose own refusals are S3 error documents. */
export function listen(handler: HttpHandler, { onRefusal, ...options }: S3ServerOptions): Promise<RunningServer> {
  return serveHttp(handler, { ...options, errors: S3_ERRORS, onRefusal: (fault) => onRefusal?.(FAULTS[fault][0]) });
}

export function reportingSurplus({
  metrics,
  log,
  clock,
}: Pick<Instruments, 'metrics' | 'log' | 'clock'>): (limit: number) => void {
  const warn = seldom(log, clock);
  return (limit) => {
    metrics.countTrouble('cache.surplus_connection');
    warn({ limit }, 'There are too many connections, so new ones are refused');
  };
}
