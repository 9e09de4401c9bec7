import type { HttpResponse } from '../../lib/http/message.ts';
import type { UpstreamResponse } from '../../lib/s3/upstream/upstream.ts';

/** An answer of the in-memory S3 as the cache gets it, with no socket between. */
export function asUpstreamResponse({ status, headers, body }: HttpResponse): UpstreamResponse {
  async function* chunks() {
    if (Buffer.isBuffer(body)) yield body;
  }
  return { status, headers, body: chunks(), discard() {} };
}
