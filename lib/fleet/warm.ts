import { type BlockSource, cut } from '../blocks/layout.ts';
import type { Span } from '../s3/range.ts';
import type { BlocksReply, Peer } from './peer.ts';

/** Makes a node fetch its missing blocks of one stripe, in one request. Asks for only one byte of each block. */
export async function warmStripe(node: Peer, source: BlockSource, stripe: Span): Promise<BlocksReply['status']> {
  const blocks = [...cut(stripe, source.blockSize)].map(({ start }) =>
    node.blocks({ ...source, action: 'send', start, end: start + 1, aheadEnd: stripe.end }),
  );
  return (await Promise.all(blocks)).find(({ status }) => status !== 'ok')?.status ?? 'ok';
}
