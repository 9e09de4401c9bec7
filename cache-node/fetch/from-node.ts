import { Cancellation } from '../../lib/async/cancellation.ts';
import { type Piece, Trouble } from '../../lib/blocks/contents.ts';
import type { BlockSource } from '../../lib/blocks/layout.ts';
import type { Source, Supply } from '../../lib/blocks/load.ts';
import { askForBlocks } from '../../lib/fleet/ask-for-blocks.ts';
import type { Peer } from '../../lib/fleet/peer.ts';
import type { ByteBudget } from '../../lib/memory/byte-budget.ts';
import { unshared } from '../../lib/memory/bytes.ts';
import type { Span } from '../../lib/s3/range.ts';

/** Another node as a source of blocks that belong here. With a `rank`, they keep the standing that they had there. */
export function fromNode(room: ByteBudget, node: Peer, rank?: number): Source {
  return {
    kind: 'node',
    supply({ atOwner: _, ...of }: BlockSource, { start, end }: Span): Supply {
      const unwanted = new Cancellation();
      const read = async (unit: Span): Promise<Piece | undefined> => {
        const piece = await askForBlocks(node, of, unit, { action: 'send', handOver: true }, unwanted);
        return piece instanceof Trouble ? undefined : { data: unshared(piece.data), fetched: true, rank };
      };
      return { start, end, room, read, close: () => unwanted.cancel() };
    },
  };
}

/**
 * An object's owner fetches a reader's first bytes along with the head, which spares a round trip to the store, and
 * hands over those that belong here. `ownerOf` gives undefined for this node itself.
 */
export function fromOwner(room: ByteBudget, ownerOf: (name: string) => Peer | undefined): Source {
  return {
    kind: 'node',
    supply(of: BlockSource, { start, end }: Span): Supply | undefined {
      const { atOwner } = of;
      if (!atOwner || start < atOwner.start || start >= atOwner.end) return undefined;
      const owner = ownerOf(of.name);
      return owner && fromNode(room, owner).supply(of, { start, end: Math.min(end, atOwner.end) });
    },
  };
}
