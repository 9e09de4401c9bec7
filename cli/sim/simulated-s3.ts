import { type Clock, sleep } from '../../lib/async/clock.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { formatContentRange, lengthOf, parseRange, resolveRange } from '../../lib/s3/range.ts';
import type { Upstream, UpstreamRequest, UpstreamResponse } from '../../lib/s3/upstream/upstream.ts';

export interface Link {
  /** The time to the first byte. */
  latencyMs: number;
  /** The speed of each response, however many there are. 0 is no limit. */
  throughputBytesPerSec: number;
}

const ZEROS = Buffer.alloc(MiB);

/** A store in which every object exists, is all zeros and never changes. Its delays pass on the given clock. */
export class SimulatedS3 implements Upstream {
  requests = 0;
  bytesSent = 0;

  constructor(
    private readonly sizeOf: (key: string) => number,
    private readonly link: Link,
    private readonly clock: Clock,
  ) {}

  async send({ method, key, headers }: UpstreamRequest): Promise<UpstreamResponse> {
    this.requests++;
    if (this.link.latencyMs > 0) await sleep(this.clock, this.link.latencyMs);
    const size = this.sizeOf(key);
    const range = parseRange(headers.range ?? '');
    const span = resolveRange(range, size);
    if (!span) return { status: 416, headers: {}, body: this.transfer(0), discard(): void {} };
    return {
      status: range ? 206 : 200,
      headers: {
        etag: `"${key.padStart(32, '0')}"`,
        'last-modified': 'Thu, 01 Jan 2026 00:00:00 GMT',
        'content-type': 'application/octet-stream',
        'content-length': String(lengthOf(span)),
        ...(range && { 'content-range': formatContentRange(span, size) }),
      },
      body: this.transfer(method === 'HEAD' ? 0 : lengthOf(span)),
      discard(): void {},
    };
  }

  private async *transfer(length: number): AsyncGenerator<Buffer> {
    const { throughputBytesPerSec } = this.link;
    for (let sent = 0; sent < length; sent += ZEROS.length) {
      const chunk = ZEROS.subarray(0, length - sent);
      if (throughputBytesPerSec > 0) await sleep(this.clock, (chunk.length / throughputBytesPerSec) * 1000);
      this.bytesSent += chunk.length;
      yield chunk;
    }
  }
}
