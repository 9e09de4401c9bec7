import { Cancellation } from '../../lib/async/cancellation.ts';
import { type Piece, Trouble } from '../../lib/blocks/contents.ts';
import type { BlockSource } from '../../lib/blocks/layout.ts';
import type { Source, Supply } from '../../lib/blocks/load.ts';
import { askForBlocks } from '../../lib/fleet/ask-for-blocks.ts';
import type { Peer } from '../../lib/fleet/peer.ts';
import type { ByteBudget } from '../../lib/memory/byte-budget.ts';
import { unshared } from '../../lib/memory/bytes.ts';
import type { Span } from '../../lib/s3/range.ts';

/**
 * An object's owner as a source of blocks. It fetches a reader's first bytes along with the head, which spares a round
 * trip to the store, and hands over those that belong here.
 */
export class FromOwner implements Source {
  readonly kind = 'node';

  /** `ownerOf` gives undefined for this node itself. */
  constructor(
    private readonly room: ByteBudget,
    private readonly ownerOf: (name: string) => Peer | undefined,
  ) {}

  supply({ atOwner, ...of }: BlockSource, { start, end }: Span): Supply | undefined {
    if (!atOwner || start < atOwner.start || start >= atOwner.end) return undefined;
    const owner = this.ownerOf(of.name);
    if (!owner) return undefined;
    const unwanted = new Cancellation();
    const read = async (unit: Span): Promise<Piece | undefined> => {
      const piece = await askForBlocks(owner, of, unit, { action: 'send', handOver: true }, unwanted);
      return piece instanceof Trouble ? undefined : { data: unshared(piece.data), fetched: true };
    };
    return { start, end: Math.min(end, atOwner.end), room: this.room, read, close: () => unwanted.cancel() };
  }
}
