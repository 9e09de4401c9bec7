import type { Context } from '../../../lib/context.ts';
import type { WriteChunk } from '../../../lib/http/message.ts';
import { type ContentSource, fetchSpan } from '../../../lib/s3/content.ts';
import { lengthOf, type Span } from '../../../lib/s3/range.ts';

export interface Remainder {
  source: ContentSource;
  rest: Span;
  /** By which a versioned bucket still has the content after an overwrite. */
  versionId: string | undefined;
  /** Called if the store turns out to have other content by now. */
  onChanged(): Promise<void>;
}

/** Bytes have gone out, so the rest is of the same content or does not come at all. */
export async function finishFromStore(
  { source, rest, versionId, onChanged }: Remainder,
  write: WriteChunk,
  { upstream, metrics, log }: Context,
): Promise<void> {
  let clientHasGone = false;
  try {
    let answer = await fetchSpan(upstream, source, rest);
    if (answer === 'changed') await onChanged();
    if (answer === 'changed' && versionId) answer = await fetchSpan(upstream, { ...source, versionId }, rest);
    if (typeof answer === 'string') throw new Error(answer === 'changed' ? 'The object changed' : 'The store refused');
    let written = 0;
    for await (const chunk of answer.body) {
      written += chunk.length;
      if (written > lengthOf(rest)) break;
      clientHasGone = true;
      await write(chunk);
      clientHasGone = false;
    }
    if (written !== lengthOf(rest)) throw new Error('The store sent the wrong number of bytes');
  } catch (error) {
    if (clientHasGone) throw error;
    metrics.count('cache.cut_response');
    log.warn({ object: source.name, error }, 'A response was cut');
    throw error;
  }
}
