import { Cancelled, type Signal } from '../../lib/async/cancellation.ts';
import type { WriteChunk } from '../../lib/http/message.ts';
import { type ContentSource, requestForSpan, verdictOn } from '../../lib/s3/content.ts';
import { lengthOf, type Span } from '../../lib/s3/range.ts';
import type { UpstreamResponse } from '../../lib/s3/upstream/upstream.ts';
import type { Context } from '../../lib/wiring/context.ts';

export interface Remainder {
  source: ContentSource;
  rest: Span;
  signal: Signal | undefined;
  /** With this, a versioned bucket can still serve the content after an overwrite. */
  versionId: string | undefined;
  /** Called if the object turns out to have changed in the store. */
  onChanged(): Promise<void>;
}

/** Sends the rest of a response from the store. Some bytes have been sent, so it fails if the content is gone. */
export async function finishFromStore(remainder: Remainder, write: WriteChunk, context: Context): Promise<void> {
  const { source, rest, versionId, onChanged } = remainder;
  let clientHasGone = false;
  try {
    let answer = await fetchRest(remainder, context);
    if (!answer) await onChanged();
    if (!answer && versionId) answer = await fetchRest({ ...remainder, source: { ...source, versionId } }, context);
    if (!answer) throw new Error('The object changed');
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
    if (clientHasGone || error instanceof Cancelled) throw error;
    context.metrics.count('cache.cut_response');
    context.log.warn({ object: source.name, error }, 'A response was cut');
    throw error;
  }
}

/** Undefined if the object has changed in the store. */
async function fetchRest(
  { source, rest, signal }: Remainder,
  { upstream }: Context,
): Promise<UpstreamResponse | undefined> {
  const response = await upstream.send({ ...requestForSpan(source, rest), signal, persistent: true });
  const verdict = verdictOn(response, source.content, rest);
  if (verdict === 'ok') return response;
  response.discard();
  if (verdict === 'changed') return undefined;
  throw new Error(`The store answered ${response.status}`);
}
