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
    if (!isZipped(zipped) || /\bno-transform\b/i.test(zipped.headers['cache-control'] ?? '')) return zipped;
    if (this.unzips && isAsStored(zipped)) return notToBeKept(zipped);

    zipped.discard();
    const plain = await this.upstream.send(request);
    if (zipped.status >= 300 || plain.status >= 300) return plain;
    // A proxy that zips what passes through it gives the stored bytes to the plain request, and says Vary.
    const isZippedOnTheWay = isAsStored(plain) && (!isAsStored(zipped) || variesByEncoding(zipped));
    if (!isZipped(plain) && !isZippedOnTheWay) this.unzips = true;
    else this.unzips ??= false;
    return isZipped(plain) || isZippedOnTheWay ? plain : notToBeKept(plain);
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
