import type { Signal } from '../../lib/async/cancellation.ts';
import type { WriteChunk } from '../../lib/http/message.ts';
import { type ContentSource, requestForSpan, verdictOn } from '../../lib/s3/content.ts';
import type { Span } from '../../lib/s3/range.ts';
import { isOutage, UpstreamError } from '../../lib/s3/upstream/upstream.ts';
import type { Context } from '../../lib/wiring/context.ts';

/** Well within the minute of silence after which most clients give up. */
const PATIENCE_MS = 10_000;

/**
 * Finishes a response that the cache could not, from the store. The only other outcome is a response that is cut, so
 * whatever breaks is resumed where it stopped, until nothing has come for PATIENCE_MS.
 */
export class RestFromStore {
  /** Whether the object turned out to have changed in the store. */
  hasChanged = false;
  private offset: number;
  private readonly end: number;

  constructor(
    rest: Span,
    private readonly signal: Signal | undefined,
    private readonly context: Context,
  ) {
    ({ start: this.offset, end: this.end } = rest);
  }

  /** With `versionId`, a versioned bucket can still serve the content after an overwrite. */
  async send(source: ContentSource, versionId: string | undefined, write: WriteChunk): Promise<void> {
    const { clock, metrics, log } = this.context;
    let [failures, progressAt] = [0, clock.now()];
    while (this.offset < this.end) {
      const before = this.offset;
      const from = this.hasChanged && versionId ? { ...source, versionId } : source;
      const failure = await this.attempt(from, failures, write);
      if (this.offset > before) [failures, progressAt] = [0, clock.now()];
      if (failure instanceof UpstreamError && clock.now() - progressAt < PATIENCE_MS) failures++;
      else if (failure && !(this.hasChanged && versionId && from === source)) {
        metrics.countTrouble('cache.cut_response');
        log.warn({ object: source.name, error: failure }, 'A response was cut');
        throw failure;
      }
    }
  }

  /** Returns the store's failure, and throws if the client has gone. */
  private async attempt(source: ContentSource, failures: number, write: WriteChunk): Promise<Error | undefined> {
    const rest = { start: this.offset, end: this.end };
    try {
      const request = { ...requestForSpan(source, rest), signal: this.signal, resumesAfter: failures };
      const response = await this.context.upstream.send(request);
      const verdict = verdictOn(response, source.content, rest);
      if (verdict !== 'ok') {
        response.discard();
        this.hasChanged ||= verdict === 'changed';
        const why = verdict === 'changed' ? 'The object changed' : `The store answered ${response.status}`;
        return isOutage(response.status) ? new UpstreamError(why, true) : new Error(why);
      }
      for await (const chunk of response.body) {
        if (this.offset + chunk.length > this.end) break;
        await write(chunk);
        this.offset += chunk.length;
      }
      return this.offset === this.end ? undefined : new Error('The store sent the wrong number of bytes');
    } catch (error) {
      if (error instanceof UpstreamError) return error;
      throw error;
    }
  }
}
