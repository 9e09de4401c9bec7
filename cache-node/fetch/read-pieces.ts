import { UpstreamError, type UpstreamResponse } from '../../lib/s3/upstream/upstream.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';

/**
 * Reads pieces of the given lengths from the start of a body, each into memory of its own, so that keeping one pins
 * nothing else. Throws if the body ends short, or runs past a length that it did not declare.
 */
export async function* readPieces(
  response: UpstreamResponse,
  lengths: readonly number[],
  metrics: Metrics,
): AsyncGenerator<Buffer> {
  const wanted = lengths.reduce((sum, length) => sum + length, 0);
  const hasMore = Number(response.headers['content-length']) > wanted;
  let index = 0;
  let piece = Buffer.allocUnsafeSlow(lengths[0] ?? 0);
  let filled = 0;
  try {
    for await (const chunk of response.body) {
      let offset = 0;
      while (offset < chunk.length) {
        if (filled === piece.length) {
          if (index + 1 === lengths.length) break;
          yield piece;
          piece = Buffer.allocUnsafeSlow(lengths[++index] as number);
          filled = 0;
        }
        const copied = chunk.copy(piece, filled, offset);
        filled += copied;
        offset += copied;
      }
      if (offset < chunk.length && hasMore) break;
      if (offset < chunk.length) throw new UpstreamError('The body is longer than its headers say', true);
    }
    if (index + 1 < lengths.length || filled < piece.length) throw new UpstreamError('The body ended short', true);
  } catch (error) {
    metrics.count('cache.buffering_error');
    throw error;
  }
  yield piece;
}
