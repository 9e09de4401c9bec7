import type { Clock } from '../lib/async/clock.ts';
import { fromHeaderValue, type HttpRequest, type HttpResponse } from '../lib/http/message.ts';
import { whenSent } from '../lib/http/when-sent.ts';
import { TrustedProxies } from '../lib/net/client-address.ts';
import { copySourceOf, operationName } from '../lib/s3/operation-name.ts';
import { bucketOfHost, locate, param, parseQuery, percentDecodeLoosely, type Target } from '../lib/s3/target.ts';
import { bypassReason, recordablePath, withoutCredentials } from '../lib/telemetry/exchange.ts';
import type { Log } from '../lib/telemetry/log.ts';
import type { Gateway } from './gateway.ts';
import { RequestRecord } from './request-record.ts';

/** Who did what to which object, and from where: one line for each request, once its response has ended. */
export class AccessLog {
  private readonly proxies: TrustedProxies;

  constructor(
    private readonly gateway: Pick<Gateway, 'handle' | 'claimedKey' | 'domains'>,
    trustedProxies: readonly string[] | undefined,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {
    this.proxies = new TrustedProxies(trustedProxies);
  }

  async handle(request: HttpRequest): Promise<HttpResponse> {
    const { clock, log } = this;
    const began = clock.now();
    const record = new RequestRecord();
    const received = { bytes: 0 };
    const response = await this.gateway.handle(
      { ...request, body: request.body && counting(request.body, received) },
      record,
    );
    const { status, headers } = response;
    const who = { ...this.origin(request), ...this.identity(request, record) };
    const what = this.subject(request, record, response);
    const requestId = headers['x-amz-request-id'];
    const line = { ...what, ...who, status, cache: headers['x-cache'], reason: bypassReason(response), requestId };
    return whenSent(response, (ending) => {
      const ms = Math.round((clock.now() - began) * 100) / 100;
      log.info({ ...line, bytesReceived: received.bytes, ...ending, ms }, 'Request');
      // A thousand object keys would make a line so long that collectors cut it, and workers mix it with their own.
      for (const object of record.batch ?? [])
        log.info({ operation: what.operation, ...object, ...who, status, requestId }, 'Object in a batch');
    });
  }

  private origin({ remoteAddress, headers }: HttpRequest): object {
    if (!remoteAddress) return {};
    const clientAddress = this.proxies.clientOf(remoteAddress, headers['x-forwarded-for']);
    const nearest = this.proxies.clientOf(remoteAddress);
    return { clientAddress, proxyAddress: nearest === clientAddress ? undefined : nearest };
  }

  /** An id that we do not know is left out, since it may be a secret in the wrong field. */
  private identity(request: HttpRequest, { form }: RequestRecord): object {
    const { accessKeyId, role, caller } = form?.claimedKey ?? this.gateway.claimedKey(request) ?? {};
    return { accessKeyId, role, caller };
  }

  private subject(request: HttpRequest, record: RequestRecord, response: HttpResponse): Record<string, unknown> {
    const { method, headers } = request;
    const target = record.operation === 'cache-api' ? undefined : this.targetOf(request);
    const versionId = (target && param(target.params, 'versionId')) ?? response.headers['x-amz-version-id'];
    const source = target && method === 'PUT' ? copySourceOf(headers, target) : undefined;
    return {
      method,
      operation: target && operationName(request, target),
      bucket: bucketOfHost(headers.host ?? '', this.gateway.domains),
      path: recordablePath(request),
      key: record.form?.objectKey,
      versionId: versionId && withoutCredentials(versionId),
      copySource: source && withoutCredentials(percentDecodeLoosely(fromHeaderValue(source)).replace(/^\//, '')),
      range: headers.range,
    };
  }

  /** Undefined if the URL is malformed. */
  private targetOf(request: HttpRequest): Target | undefined {
    try {
      return { ...locate(request, this.gateway.domains), params: parseQuery(request.query) };
    } catch {
      return undefined;
    }
  }
}

async function* counting(body: AsyncIterable<Buffer>, received: { bytes: number }): AsyncGenerator<Buffer> {
  for await (const chunk of body) {
    received.bytes += chunk.length;
    yield chunk;
  }
}
