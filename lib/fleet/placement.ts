import { align, BLOCKS_PER_STRIPE, type BlockSource, cut, stripeAt } from '../blocks/layout.ts';
import type { Span } from '../s3/range.ts';
import type { Peer, PinReply, PinRequest } from './peer.ts';
import type { Ring } from './ring.ts';
import type { FleetView } from './view.ts';

/** A span with more stripes than this is assumed to lie on every node. */
const MAX_LISTED_STRIPES = 64;

/** Which nodes have the stripes of a span. It ignores later changes to the fleet, so pins stay with their blocks. */
export class Placement {
  private readonly byAddress = new Map<string, Peer>();
  private readonly ring: Ring | undefined;
  /** The span's stripes, up to MAX_LISTED_STRIPES of them. */
  private readonly stripes: Span[];

  constructor(
    view: FleetView,
    private readonly source: BlockSource,
    private readonly span: Span,
  ) {
    this.ring = view.current?.ring;
    const stripeBytes = source.blockSize * BLOCKS_PER_STRIPE;
    const end = Math.min(span.end, span.start + MAX_LISTED_STRIPES * stripeBytes);
    this.stripes = [...cut({ start: span.start, end }, stripeBytes)];
    const addresses = end < span.end ? this.ring?.nodes : this.stripes.map(({ start }) => this.addressAt(start));
    for (const address of addresses ?? []) if (address) this.byAddress.set(address, view.peers.get(address));
  }

  get peers(): Peer[] {
    return [...this.byAddress.values()];
  }

  peerAt(offset: number): Peer | undefined {
    return this.byAddress.get(this.addressAt(offset) ?? '');
  }

  /** Cuts a span wherever it goes on on another node. */
  sharesOf(span: Span): (Span & { peer: Peer | undefined })[] {
    const shares: (Span & { peer: Peer | undefined })[] = [];
    for (const stripe of cut(span, this.source.blockSize * BLOCKS_PER_STRIPE)) {
      const [last, peer] = [shares.at(-1), this.peerAt(stripe.start)];
      if (last && last.peer === peer) last.end = stripe.end;
      else shares.push({ ...stripe, peer });
    }
    return shares;
  }

  /** Which of the blocks that belong on one node it has cached. With a `pinId`, the node also pins them for a hit. */
  async survey(peer: Peer, pinId = ''): Promise<PinReply> {
    const request = { ...this.pinRequest(pinId, this.span, true), survey: true };
    const { cached, blocksOnDisk } = (await peer.pin(request)) ?? { cached: await this.probe(peer), blocksOnDisk: 0 };
    const pieces = cached.flatMap((run) => [...cut(run, this.source.blockSize * BLOCKS_PER_STRIPE)]);
    return { cached: pieces.filter(({ start }) => this.peerAt(start) === peer), blocksOnDisk };
  }

  pinRequest(pinId: string, { start, end }: Span, forHit: boolean): PinRequest {
    const { name, content, blockSize } = this.source;
    return { pinId, name, content, blockSize, start, end, forHit, survey: false };
  }

  /** For a node of an older release, which has no pins and must be asked stripe by stripe. */
  private async probe(peer: Peer): Promise<Span[]> {
    const { source } = this;
    const own = this.stripes.filter(({ start }) => this.peerAt(start) === peer);
    const looks = own.map(async (stripe) => {
      const { status, missing } = await peer.blocks({ ...source, ...stripe, action: 'probe' });
      return status === 'ok' && missing === 0 ? [align(stripe, source.blockSize, source.content.size)] : [];
    });
    return (await Promise.all(looks)).flat();
  }

  private addressAt(offset: number): string | undefined {
    return this.ring?.nodeFor(this.source.name, stripeAt(offset, this.source.blockSize));
  }
}
