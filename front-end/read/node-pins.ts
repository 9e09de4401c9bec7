import { randomUUID } from 'node:crypto';
import { type Clock, every } from '../../lib/async/clock.ts';
import { type Peer, PIN_LIFE_MS } from '../../lib/fleet/peer.ts';
import type { Placement } from '../../lib/fleet/placement.ts';
import type { Span } from '../../lib/s3/range.ts';

const RENEWALS_PER_LIFE = 3;

/** The pins by which one response keeps its blocks from being evicted on the nodes. */
export class NodePins {
  private readonly id = randomUUID();
  private span: Span;
  private forHit = true;
  private readonly stopRenewing: () => void;
  private readonly placement: Placement;

  constructor(placement: Placement, span: Span, clock: Clock) {
    this.placement = placement;
    this.span = span;
    this.stopRenewing = every(clock, PIN_LIFE_MS / RENEWALS_PER_LIFE, () => this.tell(placement.peers));
  }

  /** Pins the whole span, and returns the parts of it that the nodes have cached. */
  async survey(): Promise<Span[]> {
    const { placement } = this;
    return (await Promise.all(placement.peers.map((peer) => placement.survey(peer, this.id)))).flatMap(
      ({ cached }) => cached,
    );
  }

  /** Tells only the node with the byte at `concerning`, if that is given. The others learn at the next renewal. */
  move(span: Span, forHit: boolean, concerning?: number): void {
    this.span = span;
    this.forHit = forHit;
    this.tell(concerning === undefined ? this.placement.peers : [this.placement.peerAt(concerning)]);
  }

  release(): void {
    this.stopRenewing();
    this.move({ start: 0, end: 0 }, false);
  }

  /** Best effort: a node that misses this keeps too much for a while, or has to fetch a block again. */
  private tell(peers: readonly (Peer | undefined)[]): void {
    for (const peer of peers) peer?.pin(this.placement.pinRequest(this.id, this.span, this.forHit)).catch(() => {});
  }
}
