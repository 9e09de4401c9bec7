import type { Signal } from '../async/cancellation.ts';
import type { Eventually } from '../async/eventually.ts';
import type { Bytes } from '../memory/bytes.ts';

/** Names are lower case and repeats are joined by a comma. Values hold one character per byte, as in node:http. */
export type Headers = Record<string, string>;

/** A request as it was sent. `URL` would rewrite `a/../b`, so the path and the query stay raw. */
export interface HttpRequest {
  method: string;
  path: string;
  /** Without the question mark. */
  query: string;
  headers: Headers;
  body?: AsyncIterable<Buffer> | undefined;
  /** Cancelled when the client disconnects, if the transport can detect that. */
  signal?: Signal | undefined;
  /** Judged by the request line, our own socket and our settings. `schemeOf` also looks at a load balancer's headers. */
  isHttps?: boolean;
  /** The other end of the connection, which may be a load balancer. */
  remoteAddress?: string | undefined;
}

/** A whole URL, as clients send it to a proxy. One with a user name in it is an error (RFC 9110, section 4.2.4). */
const ABSOLUTE_FORM = /^http(s?):\/\/([^/?#@:][^/?#@]*)(?:\/|(?=\?)|$)(.*)/i;

/** The host of an absolute URL replaces the Host header (RFC 9112, section 3.2.2). We never connect to that host. */
export function requestFor(
  method: string,
  target: string,
  headers: Headers,
  body: HttpRequest['body'],
  signal: Signal | undefined,
  isHttps = false,
  remoteAddress?: string,
): HttpRequest {
  const absolute = target.startsWith('/') ? null : ABSOLUTE_FORM.exec(target);
  if (absolute) {
    const [, secure, authority = '', rest] = absolute;
    // boto3 signs the host without a default port, and sends it to a proxy with one.
    const host = authority.replace(secure ? /:443$/ : /:80$/, '');
    return requestFor(method, `/${rest}`, { ...headers, host }, body, signal, secure !== '', remoteAddress);
  }
  const mark = target.indexOf('?');
  return {
    method,
    path: mark < 0 ? target : target.slice(0, mark),
    query: mark < 0 ? '' : target.slice(mark + 1),
    headers,
    body,
    signal,
    isHttps,
    remoteAddress,
  };
}

/**
 * A load balancer that terminates TLS says so in a header. Any client can send it, so never use this for access checks.
 */
export function schemeOf({ headers, isHttps }: HttpRequest): 'http' | 'https' {
  const [, said] =
    /^(https?)\b/i.exec(headers['x-forwarded-proto'] ?? '') ??
    /^(?:[^,]*;\s*)?proto="?(https?)\b/i.exec(headers.forwarded ?? '') ??
    [];
  return (said === undefined ? isHttps : said.toLowerCase() === 'https') ? 'https' : 'http';
}

/** Resolves once the chunk has left the process, and rejects if the client has gone. Its buffer may then be reused. */
export type WriteChunk = (chunk: Bytes) => Promise<void>;

/**
 * A body that writes itself. Whoever receives one must call it exactly once, even if the client has gone, so that it
 * can free its resources. If it rejects, the connection must be cut, so that a truncated response never looks complete.
 */
export type StreamedBody = (write: WriteChunk) => Promise<void>;

export interface HttpResponse {
  status: number;
  headers: Headers;
  body?: Buffer | StreamedBody | undefined;
}

export type HttpHandler = (request: HttpRequest) => Eventually<HttpResponse>;

/** Headers that describe one connection, and so never pass through a proxy. */
export const HOP_BY_HOP: ReadonlySet<string> = new Set([
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

/** Headers that differ between any two answers about one object. */
export const PER_RESPONSE = /^(date|age|set-cookie|x-amz-request-id|x-amz-id-2|x-ratelimit-.*)$/;

/** From node:http's flat `rawHeaders`. Its parsed `headers` drop some repeats, which a signature covers. */
export function joinHeaders(raw: readonly string[]): Headers {
  const headers: Headers = {};
  for (let i = 0; i < raw.length; i += 2) {
    const name = (raw[i] as string).toLowerCase();
    const value = raw[i + 1] as string;
    const earlier = headers[name];
    headers[name] = typeof earlier === 'string' ? `${earlier},${value}` : value;
  }
  return headers;
}

export function filterHeaders(headers: Headers, keep: (name: string) => boolean): Headers {
  const kept: Headers = {};
  for (const name in headers) if (keep(name)) kept[name] = headers[name] as string;
  return kept;
}

export function isForm(headers: Headers): boolean {
  return /multipart\/form-data/i.test(headers['content-type'] ?? '');
}

/** Text as a header value: its UTF-8 bytes, one character each. */
export function toHeaderValue(text: string): string {
  return Buffer.from(text).toString('latin1');
}

export function fromHeaderValue(value: string): string {
  return Buffer.from(value, 'latin1').toString();
}

/**
 * Headers as node:http must be given them to send their bytes unchanged. It re-encodes a Content-Disposition that
 * follows a Content-Length, so the length goes last.
 */
export function flattenHeaders(headers: Headers): string[] {
  const flat: string[] = [];
  for (const name in headers) if (name !== 'content-length') flat.push(name, headers[name] as string);
  const length = headers['content-length'];
  if (length !== undefined) flat.push('content-length', length);
  return flat;
}

export async function writeBody(body: HttpResponse['body'], write: WriteChunk): Promise<void> {
  if (typeof body === 'function') await body(write);
  else if (body?.length) await write(body);
}

export function jsonResponse(status: number, value: unknown): HttpResponse {
  const body = Buffer.from(JSON.stringify(value));
  return { status, headers: { 'content-type': 'application/json', 'content-length': String(body.length) }, body };
}
