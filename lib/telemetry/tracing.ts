import type { HttpHandler } from '../http/message.ts';

export type SpanAttributes = Record<string, string | number | undefined>;

export interface OpenSpan {
  /** Lets another process continue the trace, as in W3C Trace Context. */
  traceparent: string;
  recordStatus(status: number): void;
}

/** Gets no span if its request is not being traced. */
export type TracedWork<Result> = (span: OpenSpan | undefined) => Promise<Result>;

/** Records spans. The wrappers that use it are put in place only when tracing is on, so otherwise it costs nothing. */
export interface Tracing {
  /** Starts a trace for a request, or continues the client's. */
  frontEnd(handle: HttpHandler): HttpHandler;
  /** A call that we make for the request that is running. */
  call<Result>(name: string, attributes: SpanAttributes, work: TracedWork<Result>): Promise<Result>;
  /** Our side of a call that another process has made. */
  answer<Result>(
    traceparent: string | undefined,
    name: string,
    attributes: SpanAttributes,
    work: TracedWork<Result>,
  ): Promise<Result>;
}
