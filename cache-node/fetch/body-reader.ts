import { Cancelled } from '../../lib/async/cancellation.ts';
import { NO_BYTES } from '../../lib/memory/bytes.ts';
import { takeBuffer } from '../../lib/memory/recycling.ts';
import { UpstreamError, type UpstreamResponse } from '../../lib/s3/upstream/upstream.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';

/** Reads a body in parts. Each gets its own buffer, so that caching one part keeps no other memory alive. */
export class BodyReader {
  private readonly chunks: AsyncIterator<Buffer>;
  private unread = NO_BYTES;
  private bytesLeft: number;

  /** `length` is the length of the whole body, according to its headers. */
  constructor(
    private readonly response: UpstreamResponse,
    length: number,
    private readonly metrics: Metrics,
  ) {
    this.chunks = response.body[Symbol.asyncIterator]();
    this.bytesLeft = length;
  }

  /** One read at a time. It rejects if the body is too short or too long. */
  async read(length: number): Promise<Buffer> {
    try {
      let part = NO_BYTES;
      for (let filled = 0; filled < length; ) {
        if (this.unread.length === 0) this.unread = (await this.nextChunk()) ?? fail('The body ended short');
        // Allocated only when the first bytes arrive, so that a store that hangs costs no memory.
        if (filled === 0) part = takeBuffer(length);
        const copied = this.unread.copy(part, filled);
        this.unread = copied === this.unread.length ? NO_BYTES : this.unread.subarray(copied);
        filled += copied;
      }
      this.bytesLeft -= length;
      if (this.bytesLeft === 0 && (this.unread.length > 0 || (await this.nextChunk())))
        fail('The body is longer than its headers say');
      return part;
    } catch (error) {
      if (!(error instanceof Cancelled)) this.metrics.count('cache.buffering_error');
      this.response.discard();
      throw error;
    }
  }

  /** Discards the rest of the body. A pending read rejects with Cancelled. */
  close(): void {
    if (this.bytesLeft > 0) this.response.discard();
  }

  private async nextChunk(): Promise<Buffer | undefined> {
    return (await this.chunks.next()).value;
  }
}

function fail(why: string): never {
  throw new UpstreamError(why, true);
}
