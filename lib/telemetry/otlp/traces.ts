import { AsyncLocalStorage } from 'node:async_hooks';
import {
  type Attributes,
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
import type { Peer, Peers, Traceable } from '../../fleet/peer.ts';
import type { HttpHandler } from '../../http/message.ts';
import { objectName } from '../../s3/target.ts';
import type { Upstream, UpstreamResponse } from '../../s3/upstream/upstream.ts';
import { bypassReason, recordablePath, whenSent } from '../exchange.ts';
import { describeError, type Log } from '../log.ts';
import type { Tracing } from '../tracing.ts';
import { exporterOptions, logSdkErrors, RESOURCE, SERVICE_NAME } from './connection.ts';

/** Runs one call to a node. */
type Around = <Request extends Traceable, Reply>(
  name: string,
  attributes: Attributes,
  request: Request,
  call: (request: Request) => Promise<Reply>,
) => Promise<Reply>;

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

  calls(peers: Peers): Peers {
    const get = (address: string): Peer =>
      decorate(peers.get(address), (name, attributes, request, call) => {
        const described = { ...attributes, 'server.address': address };
        return this.within(this.localParent(), `ask ${name}`, SpanKind.CLIENT, described, (span) =>
          call(span ? { ...request, traceparent: traceparentOf(span) } : request),
        );
      });
    return { get, keepOnly: (addresses): void => peers.keepOnly(addresses) };
  }

  node(node: Peer): Peer {
    return decorate(node, (name, attributes, request, call) =>
      this.within(remoteParent(request.traceparent), `node ${name}`, SpanKind.SERVER, attributes, () => call(request)),
    );
  }

  /** Its spans end when the store's headers arrive. */
  upstream(upstream: Upstream): Upstream {
    const send: Upstream['send'] = (request): Promise<UpstreamResponse> => {
      const { method, headers } = request;
      const attributes = { 'http.request.method': method, 's3.object': objectName(request), 's3.range': headers.range };
      return this.within(this.localParent(), `upstream ${method}`, SpanKind.CLIENT, attributes, async (span) => {
        const response = await upstream.send(request);
        if (span) recordStatus(span, response.status);
        return response;
      });
    };
    return { send };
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
    attributes: Attributes,
    work: (span: Span | undefined) => Promise<Result>,
  ): Promise<Result> {
    const span = parent && this.tracer.startSpan(name, { kind, attributes }, parent);
    try {
      return await this.active.run(span, work, span);
    } catch (error) {
      span?.setStatus({ code: SpanStatusCode.ERROR, message: describeError(error) });
      throw error;
    } finally {
      span?.end();
    }
  }
}

/** The calls that a client's request waits for. */
function decorate(peer: Peer, around: Around): Peer {
  return {
    read: (request): ReturnType<Peer['read']> =>
      around('read', { 's3.object': request.name }, request, (traced) => peer.read(traced)),
    blocks(request): ReturnType<Peer['blocks']> {
      const { name, action, start, end } = request;
      const attributes = { 's3.object': name, 's3.range': `bytes=${start}-${end - 1}`, 'cache.action': action };
      return around('blocks', attributes, request, (traced) => peer.blocks(traced));
    },
    change(request, deadlineMs): ReturnType<Peer['change']> {
      const attributes = { 'cache.action': request.holdMs > 0 ? 'hold' : 'release' };
      return around('change', attributes, request, (traced) => peer.change(traced, deadlineMs));
    },
    forget: peer.forget.bind(peer),
    tally: peer.tally.bind(peer),
    ping: peer.ping.bind(peer),
    stats: peer.stats.bind(peer),
    inspect: peer.inspect.bind(peer),
  };
}

function recordStatus(span: Span, status: number): void {
  span.setAttribute('http.response.status_code', status);
  if (status >= 500) span.setStatus({ code: SpanStatusCode.ERROR });
}

/** As in W3C Trace Context. Only a sampled span is ever passed on. */
function traceparentOf(span: Span): string {
  const { traceId, spanId } = span.spanContext();
  return `00-${traceId}-${spanId}-01`;
}

function remoteParent(traceparent: string | undefined): Parent | undefined {
  const parent = traceparent ? parseTraceParent(traceparent) : null;
  return parent ? trace.setSpanContext(ROOT_CONTEXT, { ...parent, isRemote: true }) : undefined;
}
