// Protobuf says "absent" with null and has no unions, so replies are translated on their way in and out.

import type { Answer } from '../../../proto/generated/s3cache/v1/Answer.ts';
import type { Head__Output } from '../../../proto/generated/s3cache/v1/Head.ts';
import type { Offer__Output } from '../../../proto/generated/s3cache/v1/Offer.ts';
import type { Refusal__Output } from '../../../proto/generated/s3cache/v1/Refusal.ts';
import { NO_BYTES } from '../../memory/bytes.ts';
import type { BlocksReply, Head, ListReply, Offer, ReadReply, Refusal, RefusalReason, StoreError } from '../peer.ts';
import type { ReadAnswer } from './block-message.ts';

export function toAnswer(id: number, reply: ReadReply | ListReply): Answer {
  if (reply.kind === 'listing') return { id, listing: reply };
  if (reply.kind === 'found') return { id, found: reply };
  return reply.kind === 'store-error' ? { id, storeError: reply } : { id, refusal: reply };
}

export function toReadReply(answer: ReadAnswer): ReadReply {
  const { found } = answer;
  if (found) {
    const { body, fetched, revalidated, stale, keptBody } = found;
    const [fetching, grant] = [found.fetching ?? undefined, found.grant ?? undefined];
    return { kind: 'found', head: toHead(found.head), body, fetched, revalidated, stale, keptBody, fetching, grant };
  }
  return toFailure(answer);
}

export function toListReply(answer: ReadAnswer): ListReply {
  return answer.listing ? { kind: 'listing', ...answer.listing } : toFailure(answer);
}

function toFailure({ storeError, refusal }: ReadAnswer): StoreError | Refusal {
  if (storeError) return { kind: 'store-error', ...storeError, body: storeError.body };
  return toRefusal(refusal ?? { reason: 'uncacheable', epoch: null });
}

export function toBlocksReply({ blocks }: ReadAnswer): BlocksReply {
  const { status = 'failed', missing = 0, data = NO_BYTES, storeError } = blocks ?? {};
  // The answer's promise may live long, and would keep the bytes from being garbage collected.
  if (blocks) blocks.data = NO_BYTES;
  return { status, missing, data, storeError: storeError ?? undefined };
}

export function toRefusal({ reason, epoch }: Refusal__Output): Refusal {
  return { kind: 'refusal', reason: reason as RefusalReason, epoch: epoch ?? undefined };
}

export function toHead(head: Head__Output | null): Head | undefined {
  return head?.content ? { ...head, content: head.content } : undefined;
}

/** Leaves out entries that lack a part. */
export function toOffer({ heads, blocks, ...offer }: Offer__Output): Offer {
  return {
    ...offer,
    heads: heads.flatMap((offered) => {
      const head = toHead(offered.head);
      return head ? { ...offered, head } : [];
    }),
    blocks: blocks.flatMap(({ content, ...block }) => (content ? { ...block, content } : [])),
  };
}
