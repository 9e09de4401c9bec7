import { AsyncLocalStorage } from 'node:async_hooks';
import {
  type Context as Parent,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type Tracer,
  trace,
} from '@opentelemetry/api';
import { parseTraceParent } from '@opentelemetry/core';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-grpc';
import {
  BatchSpanProcessor,
  ParentBasedSampler,
  TraceIdRatioBasedSampler,
  TracerProvider,
} from '@opentelemetry/sdk-trace';
import type { HttpHandler } from '../../http/message.ts';
import { whenSent } from '../../http/when-sent.ts';
import { bypassReason, recordablePath } from '../exchange.ts';
import { describeError, type Log } from '../log.ts';
import type { OpenSpan, SpanAttributes, TracedWork, Tracing } from '../tracing.ts';
import { exporterOptions, logSdkErrors, RESOURCE, SERVICE_NAME } from './connection.ts';

export class OtlpTracing implements Tracing {
  private readonly provider: TracerProvider;
  private readonly tracer: Tracer;
  /** The span that the running code works for, if its request is sampled. */
  private readonly active = new AsyncLocalStorage<Span | undefined>();

  constructor(collector: URL, ratio: number, log: Log) {
    logSdkErrors(log);
    this.provider = new TracerProvider({
      resource: RESOURCE,
      sampler: new ParentBasedSampler({ root: new TraceIdRatioBasedSampler(ratio) }),
      spanProcessors: [new BatchSpanProcessor({ exporter: new OTLPTraceExporter(exporterOptions(collector)) })],
    });
    this.tracer = this.provider.getTracer(SERVICE_NAME);
  }

  frontEnd(handle: HttpHandler): HttpHandler {
    return async (request) => {
      const parent = remoteParent(request.headers.traceparent) ?? ROOT_CONTEXT;
      const span = this.tracer.startSpan(request.method, { kind: SpanKind.SERVER }, parent);
      if (!span.isRecording()) return this.active.run(undefined, handle, request);
      const response = await this.active.run(span, handle, request);
      const { status, headers, body } = response;
      span.setAttributes({
        'http.request.method': request.method,
        'url.path': recordablePath(request),
        'cache.outcome': headers['x-cache'],
        'cache.bypass_reason': bypassReason(response),
      });
      recordStatus(span, status);
      // A streamed body goes on asking nodes after the handler has returned.
      if (typeof body === 'function') response.body = (write): Promise<void> => this.active.run(span, body, write);
      return whenSent(response, ({ bytes, complete }) => {
        if (!complete) span.setStatus({ code: SpanStatusCode.ERROR, message: 'The response was cut' });
        span.setAttribute('http.response.body.size', bytes).end();
      });
    };
  }

  call<Result>(name: string, attributes: SpanAttributes, work: TracedWork<Result>): Promise<Result> {
    return this.within(this.localParent(), name, SpanKind.CLIENT, attributes, work);
  }

  answer<Result>(
    traceparent: string | undefined,
    name: string,
    attributes: SpanAttributes,
    work: TracedWork<Result>,
  ): Promise<Result> {
    return this.within(remoteParent(traceparent), name, SpanKind.SERVER, attributes, work);
  }

  /** Exports the spans that are still waiting. */
  close(): Promise<void> {
    return this.provider.shutdown();
  }

  private localParent(): Parent | undefined {
    const span = this.active.getStore();
    return span && trace.setSpan(ROOT_CONTEXT, span);
  }

  /** Only a front end starts a trace, so work without a parent gets no span. */
  private async within<Result>(
    parent: Parent | undefined,
    name: string,
    kind: SpanKind,
    attributes: SpanAttributes,
    work: TracedWork<Result>,
  ): Promise<Result> {
    const span = parent && this.tracer.startSpan(name, { kind, attributes }, parent);
    try {
      return await this.active.run(span, work, span && opened(span));
    } catch (error) {
      span?.setStatus({ code: SpanStatusCode.ERROR, message: describeError(error) });
      throw error;
    } finally {
      span?.end();
    }
  }
}

function recordStatus(span: Span, status: number): void {
  span.setAttribute('http.response.status_code', status);
  if (status >= 500) span.setStatus({ code: SpanStatusCode.ERROR });
}

/** Only a sampled span is ever passed on. */
function opened(span: Span): OpenSpan {
  const { traceId, spanId } = span.spanContext();
  return { traceparent: `00-${traceId}-${spanId}-01`, recordStatus: (status): void => recordStatus(span, status) };
}

function remoteParent(traceparent: string | undefined): Parent | undefined {
  const parent = traceparent ? parseTraceParent(traceparent) : null;
  return parent ? trace.setSpanContext(ROOT_CONTEXT, { ...parent, isRemote: true }) : undefined;
}
