import { filterHeaders } from '../../http/message.ts';
import { describeContent } from '../content.ts';
import type { Upstream, UpstreamRequest, UpstreamResponse } from './upstream.ts';

/**
 * Google Cloud Storage and R2 unzip an object that is stored with `Content-Encoding: gzip`, unless the request accepts
 * gzip. No one copy suits all readers of such an object, so its answer loses its ETag and is not kept. To find these
 * objects, the cache's own reads accept gzip, until the store has shown that it is not of this kind.
 */
export class EncodingCheck implements Upstream {
  private unzips: boolean | undefined;

  constructor(private readonly upstream: Upstream) {}

  async send(request: UpstreamRequest): Promise<UpstreamResponse> {
    const { isRelayed, key, headers } = request;
    // With If-Match, it asks for more of an object that has been checked already.
    if (this.unzips === false || isRelayed || key === '' || headers['if-match']) return this.upstream.send(request);
    const zipped = await this.upstream.send({ ...request, headers: { ...headers, 'accept-encoding': 'gzip' } });
    if (!isZipped(zipped)) return zipped;
    // Such a store leaves an object alone that says no-transform. A proxy that zips may not, and it says Vary.
    const isLeftAlone = /\bno-transform\b/i.test(zipped.headers['cache-control'] ?? '');
    if (isAsStored(zipped) && this.unzips) return isLeftAlone ? zipped : notToBeKept(zipped);
    if (isAsStored(zipped) && isLeftAlone && !variesByEncoding(zipped)) return zipped;
    zipped.discard();
    return this.compare(zipped, await this.upstream.send(request));
  }

  /** Learns from the two answers for one object, and returns the one to use. */
  private compare(zipped: UpstreamResponse, plain: UpstreamResponse): UpstreamResponse {
    if (zipped.status >= 300 || plain.status >= 300) return plain;
    const isZippedOnTheWay = isAsStored(plain) && (!isAsStored(zipped) || variesByEncoding(zipped));
    const isUnzipped = !isZipped(plain) && !isZippedOnTheWay;
    // A write between the two requests would teach the wrong thing.
    if (zipped.headers['last-modified'] === plain.headers['last-modified']) this.unzips ||= isUnzipped;
    return isUnzipped ? notToBeKept(plain) : plain;
  }
}

function isZipped({ headers }: UpstreamResponse): boolean {
  return /\bgzip\b/i.test(headers['content-encoding'] ?? '');
}

/** Bytes that are changed as they are sent have no length, or a weak ETag. */
function isAsStored({ status, headers }: UpstreamResponse): boolean {
  return describeContent(status, headers)?.content.etag.startsWith('W/') === false;
}

function variesByEncoding({ headers }: UpstreamResponse): boolean {
  return /\baccept-encoding\b/i.test(headers.vary ?? '');
}

function notToBeKept(response: UpstreamResponse): UpstreamResponse {
  return { ...response, headers: filterHeaders(response.headers, (name) => name !== 'etag') };
}
