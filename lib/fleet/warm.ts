import { type BlockSource, cut, PAGE_BYTES } from '../blocks/layout.ts';
import type { Span } from '../s3/range.ts';
import type { BlocksReply, Peer } from './peer.ts';

/** Makes a node fetch what it lacks of one stripe, in one request. Asks for only one byte of each block. */
export async function warmStripe(node: Peer, source: BlockSource, stripe: Span): Promise<BlocksReply['status']> {
  const blocks = [...cut(stripe, source.blockSize)].map(async (block) => {
    const [first, ...pages] = cut(block, PAGE_BYTES);
    const ask = ({ start }: Span): Promise<BlocksReply> =>
      node.blocks({ ...source, action: 'send', start, end: start + 1, aheadEnd: stripe.end });
    const reply = await ask(first as Span);
    // The first page may be cached without the others.
    const isPartial =
      reply.status === 'ok' && (await node.blocks({ ...source, ...block, action: 'probe' })).missing > 0;
    return isPartial ? Promise.all(pages.map(ask)) : reply;
  });
  return (await Promise.all(blocks)).flat().find(({ status }) => status !== 'ok')?.status ?? 'ok';
}
