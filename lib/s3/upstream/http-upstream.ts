import { Cancelled } from '../../async/cancellation.ts';
import { HttpClient, NoAnswer } from '../../http/client.ts';
import type { Headers } from '../../http/message.ts';
import { type Credentials, canonicalQuery, EMPTY_SHA256, Signer, UNSIGNED_PAYLOAD } from '../auth/sigv4.ts';
import { S3Error } from '../errors.ts';
import { lengthOf, parseContentRange } from '../range.ts';
import { pathOf } from '../target.ts';
import { withCheckedExtent } from './extent.ts';
import { type Upstream, UpstreamError, type UpstreamRequest, type UpstreamResponse } from './upstream.ts';

export interface StoreAccess {
  endpoint: URL;
  region: string;
  proxy?: URL | undefined;
  /** Called for every request, so that temporary credentials can change. If undefined, nothing is signed. */
  credentials: (() => Promise<Credentials>) | undefined;
}

export interface HttpUpstreamOptions extends StoreAccess {
  /** How long the store may stay silent during a read. */
  timeoutMs: number;
}

/** A store may copy or assemble gigabytes before it sends a byte. */
const WRITE_TIMEOUT_FACTOR = 10;

/**
 * Signs requests and sends them, path style, to one fixed host. It follows no redirect and decodes no body, so no
 * request can steer our credentials elsewhere and bytes arrive as they are stored.
 */
export class HttpUpstream implements Upstream {
  private readonly client: HttpClient;
  private readonly signer: Signer;

  constructor(private readonly options: HttpUpstreamOptions) {
    this.client = new HttpClient(options.endpoint, options.proxy);
    this.signer = new Signer(options.region);
  }

  async send(request: UpstreamRequest): Promise<UpstreamResponse> {
    const path = pathOf(request);
    const query = canonicalQuery(request.params);
    const headers = await this.headersFor(request, path, query);
    const { method, body, signal, onNewConnection, asksFirst } = request;
    const timeoutMs = this.options.timeoutMs * (method === 'GET' || method === 'HEAD' ? 1 : WRITE_TIMEOUT_FACTOR);
    try {
      const response = await this.client.send({
        method,
        path: query ? `${path}?${query}` : path,
        headers,
        body,
        timeoutMs,
        signal,
        onNewConnection,
        asksFirst,
      });
      const hasBytes = method === 'GET' && (response.status === 200 || response.status === 206);
      const range = hasBytes ? parseContentRange(response.headers['content-range']) : undefined;
      const answer = { ...response, body: readBody(response.body, range ? lengthOf(range.span) : 0) };
      return request.isRelayed ? answer : withCheckedExtent(request, answer);
    } catch (error) {
      if (error instanceof NoAnswer) throw new UpstreamError(error.cause, error.mayHaveRun, error.wasStale);
      throw error instanceof S3Error || error instanceof Cancelled ? error : new UpstreamError(error, true);
    }
  }

  private async headersFor(request: UpstreamRequest, path: string, query: string): Promise<Headers> {
    const { method, body } = request;
    const headers: Headers = { ...request.headers, host: this.options.endpoint.host };
    if (Buffer.isBuffer(body)) headers['content-length'] = String(body.length);
    else if (body) {
      if (headers['content-length'] === undefined) headers['transfer-encoding'] = 'chunked';
    } else if (method !== 'GET' && method !== 'HEAD') headers['content-length'] = '0';
    const payloadHash = request.payloadHash ?? (body ? UNSIGNED_PAYLOAD : EMPTY_SHA256);
    // The hash also tells the store how the body is framed.
    if (request.unsigned || !this.options.credentials)
      return body ? { ...headers, 'x-amz-content-sha256': payloadHash } : headers;
    const credentials = await this.options.credentials().catch((cause: unknown) => {
      throw new UpstreamError(cause, false);
    });
    return this.signer.sign({ method, path, query, headers, payloadHash }, credentials);
  }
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
