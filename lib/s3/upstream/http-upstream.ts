import { Cancelled } from '../../async/cancellation.ts';
import { HttpClient, NoAnswer } from '../../http/client.ts';
import type { Headers } from '../../http/message.ts';
import { type Credentials, canonicalQuery, EMPTY_SHA256, Signer, UNSIGNED_PAYLOAD } from '../auth/sigv4.ts';
import { S3Error } from '../errors.ts';
import { lengthOf, parseContentRange } from '../range.ts';
import { encodePath, type ObjectAddress, pathOf } from '../target.ts';
import { withCheckedExtent } from './extent.ts';
import { StoreClock } from './store-clock.ts';
import { type Upstream, UpstreamError, type UpstreamRequest, type UpstreamResponse } from './upstream.ts';

export interface StoreAccess {
  endpoint: URL;
  region: string;
  proxy?: URL | undefined;
  /** Name the bucket in the host, rather than in the path. */
  virtualHosts?: boolean | undefined;
  /**
   * Called for every request, so that credentials can change, and again with those that the store may have refused.
   * If undefined, nothing is signed.
   */
  credentials: ((refused?: Credentials) => Promise<Credentials>) | undefined;
}

export interface HttpUpstreamOptions extends StoreAccess {
  /** How long the store may stay silent during a read. */
  timeoutMs: number;
  /** Told when the store's clock is far ahead of this machine's, or behind it. Requests are then signed by the store's. */
  onSkew?: (aheadMs: number) => void;
}

/** A store may copy or assemble gigabytes before it sends a byte. */
const WRITE_TIMEOUT_FACTOR = 10;

/** How stores refuse a key or the date of a signature. The answer to a HEAD says no more than that. */
const REFUSALS = [400, 401, 403];

const HOST_LABEL = /^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$/;

/** A key, and the time at which it signs. */
interface Signing {
  credentials: Credentials;
  time: number;
}

/**
 * Signs requests and sends them to one fixed endpoint. It follows no redirect and decodes no body, so no request can
 * steer our credentials elsewhere and bytes arrive as they are stored.
 */
export class HttpUpstream implements Upstream {
  readonly clock: StoreClock;
  private readonly client: HttpClient;
  private readonly signer: Signer;

  constructor(private readonly options: HttpUpstreamOptions) {
    this.client = new HttpClient(options.endpoint, options.proxy);
    this.signer = new Signer(options.region);
    this.clock = new StoreClock(options.onSkew);
  }

  /** A request that is refused is signed and sent once more, if the key or the time has changed by then. */
  async send(request: UpstreamRequest): Promise<UpstreamResponse> {
    const first = await this.signingFor(request);
    const response = await this.exchange(request, first);
    if (!first || !REFUSALS.includes(response.status)) return response;
    const second = await this.signingFor(request, first.credentials);
    const mayWorkNow = !isSameKey(first.credentials, second?.credentials) || this.clock.isFarFrom(first.time);
    if (!mayWorkNow || (request.body && !Buffer.isBuffer(request.body))) return response;
    response.discard();
    return this.exchange(request, second);
  }

  private async signingFor({ unsigned }: UpstreamRequest, refused?: Credentials): Promise<Signing | undefined> {
    if (unsigned || !this.options.credentials) return undefined;
    const credentials = await this.options.credentials(refused).catch((cause: unknown) => {
      throw new UpstreamError(cause, false);
    });
    return { credentials, time: this.clock.now() };
  }

  private async exchange(request: UpstreamRequest, signing: Signing | undefined): Promise<UpstreamResponse> {
    const { server, path } = this.locate(request);
    const query = canonicalQuery(request.params);
    const headers = this.headersFor(request, { host: server.host, path, query }, signing);
    const { method, body, signal, onNewConnection, asksFirst } = request;
    const timeoutMs = this.options.timeoutMs * (method === 'GET' || method === 'HEAD' ? 1 : WRITE_TIMEOUT_FACTOR);
    try {
      const response = await this.client.send({
        server,
        method,
        path: query ? `${path}?${query}` : path,
        headers,
        body,
        timeoutMs,
        signal,
        onNewConnection,
        asksFirst,
      });
      if (signing) this.clock.learnFrom(response.headers);
      const hasBytes = method === 'GET' && (response.status === 200 || response.status === 206);
      const range = hasBytes ? parseContentRange(response.headers['content-range']) : undefined;
      const answer = { ...response, body: readBody(response.body, range ? lengthOf(range.span) : 0) };
      return request.isRelayed ? answer : withCheckedExtent(request, answer);
    } catch (error) {
      if (error instanceof NoAnswer) throw new UpstreamError(error.cause, error.mayHaveRun, error.wasStale);
      throw error instanceof S3Error || error instanceof Cancelled ? error : new UpstreamError(error, true);
    }
  }

  /**
   * A bucket stays in the path unless the host would spell it exactly: `Photos.store` is the host of the bucket `photos`.
   * And no wildcard certificate covers a name with dots. The AWS SDKs choose in the same way.
   */
  private locate(object: ObjectAddress): { server: URL; path: string } {
    const { endpoint, virtualHosts } = this.options;
    if (!virtualHosts) return { server: endpoint, path: pathOf(object) };
    const labels = endpoint.protocol === 'https:' ? [object.bucket] : object.bucket.split('.');
    const origin = `${endpoint.protocol}//${object.bucket}.${endpoint.host}`;
    return labels.every((label) => HOST_LABEL.test(label)) && URL.canParse(origin)
      ? { server: new URL(origin), path: encodePath(`/${object.key}`) }
      : { server: endpoint, path: pathOf(object) };
  }

  private headersFor(
    request: UpstreamRequest,
    { host, path, query }: Record<'host' | 'path' | 'query', string>,
    signing: Signing | undefined,
  ): Headers {
    const { method, body } = request;
    const headers: Headers = { ...request.headers, host };
    if (Buffer.isBuffer(body)) headers['content-length'] = String(body.length);
    else if (body) {
      if (headers['content-length'] === undefined) headers['transfer-encoding'] = 'chunked';
    } else if (method !== 'GET' && method !== 'HEAD') headers['content-length'] = '0';
    const payloadHash = request.payloadHash ?? (body ? UNSIGNED_PAYLOAD : EMPTY_SHA256);
    // The hash also tells the store how the body is framed.
    if (!signing) return body ? { ...headers, 'x-amz-content-sha256': payloadHash } : headers;
    return this.signer.sign({ method, path, query, headers, payloadHash }, signing.credentials, signing.time);
  }
}

function isSameKey(a: Credentials, b: Credentials | undefined): boolean {
  return (
    a.accessKeyId === b?.accessKeyId && a.secretAccessKey === b.secretAccessKey && a.sessionToken === b.sessionToken
  );
}

/**
 * node:http checks a body against its Content-Length. A range response without one is checked against Content-Range.
 */
async function* readBody(incoming: AsyncIterable<Buffer>, minLength: number): AsyncGenerator<Buffer> {
  try {
    let length = 0;
    for await (const chunk of incoming) {
      length += chunk.length;
      yield chunk;
    }
    if (length < minLength) throw new Error('The body is shorter than its Content-Range');
  } catch (cause) {
    throw cause instanceof Cancelled ? cause : new UpstreamError(cause, true);
  }
}
