import { Cancelled } from '../../lib/async/cancellation.ts';
import { NO_BYTES } from '../../lib/memory/bytes.ts';
import { UpstreamError, type UpstreamResponse } from '../../lib/s3/upstream/upstream.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';

/** Reads a body in pieces. Each gets its own buffer, so that caching one piece keeps no other memory alive. */
export class PieceReader {
  private readonly chunks: AsyncIterator<Buffer>;
  private unread = NO_BYTES;
  private bytesLeft: number;
  private lastRead: Promise<unknown> | undefined;
  private readonly response: UpstreamResponse;
  private readonly metrics: Metrics;

  /** `length` is the length of the whole body, according to its headers. */
  constructor(response: UpstreamResponse, length: number, metrics: Metrics) {
    this.response = response;
    this.chunks = response.body[Symbol.asyncIterator]();
    this.bytesLeft = length;
    this.metrics = metrics;
  }

  /** Reads run in the order of the calls. If the body is too short or too long, that read and all later ones reject. */
  read(length: number): Promise<Buffer> {
    const read = this.lastRead?.then(() => this.fill(length)) ?? this.fill(length);
    // Resolves to nothing, or it would keep the piece alive for as long as this reader.
    this.lastRead = read.then(() => {});
    this.lastRead.catch(() => {});
    return read;
  }

  /** Discards the rest of the body, once the pending reads have ended. */
  close(): void {
    const discard = (): void => this.abort();
    if (this.lastRead) void this.lastRead.then(discard, discard);
    else discard();
  }

  /** Discards the body now. Pending reads reject with Cancelled. */
  abort(): void {
    this.response.discard();
  }

  private async fill(length: number): Promise<Buffer> {
    try {
      let piece = NO_BYTES;
      for (let filled = 0; filled < length; ) {
        if (this.unread.length === 0) this.unread = (await this.nextChunk()) ?? fail('The body ended short');
        // Allocated only when the first bytes arrive, so that a store that hangs costs no memory.
        if (filled === 0) piece = Buffer.allocUnsafeSlow(length);
        const copied = this.unread.copy(piece, filled);
        this.unread = copied === this.unread.length ? NO_BYTES : this.unread.subarray(copied);
        filled += copied;
      }
      this.bytesLeft -= length;
      if (this.bytesLeft === 0 && (this.unread.length > 0 || (await this.nextChunk())))
        fail('The body is longer than its headers say');
      return piece;
    } catch (error) {
      if (!(error instanceof Cancelled)) this.metrics.count('cache.buffering_error');
      this.response.discard();
      throw error;
    }
  }

  private async nextChunk(): Promise<Buffer | undefined> {
    return (await this.chunks.next()).value;
  }
}

function fail(why: string): never {
  throw new UpstreamError(why, true);
}
