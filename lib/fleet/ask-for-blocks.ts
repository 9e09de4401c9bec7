import type { Signal } from '../async/cancellation.ts';
import { type Piece, Trouble } from '../blocks/contents.ts';
import type { BlockSource } from '../blocks/layout.ts';
import { NO_BYTES } from '../memory/bytes.ts';
import { lengthOf, type Span } from '../s3/range.ts';
import { type BlocksRequest, type Peer, PeerError } from './peer.ts';

export type BlocksTerms = Omit<BlocksRequest, keyof BlockSource | keyof Span>;

/** Never rejects: whatever goes wrong with a node, the store can still answer. */
export async function askForBlocks(
  node: Peer | undefined,
  { name, versionId, content, blockSize, requesterPays = false, atOwner }: BlockSource,
  { start, end }: Span,
  terms: BlocksTerms,
  signal?: Signal,
): Promise<Piece | Trouble> {
  try {
    const request = { name, versionId, content, blockSize, requesterPays, atOwner, start, end, ...terms };
    const reply = await node?.blocks(request, signal);
    if (!reply) return new Trouble('unreachable');
    const { status, missing, data, storeError } = reply;
    if (status !== 'ok') return new Trouble(status, storeError);
    if (terms.action === 'send' && data.length !== lengthOf(request)) return new Trouble('failed');
    reply.data = NO_BYTES;
    return { data, fetched: missing > 0 };
  } catch (error) {
    return troubleOf(error);
  }
}

export function troubleOf(error: unknown): Trouble {
  return new Trouble(error instanceof PeerError ? 'unreachable' : 'failed');
}
