import type { Clock } from '../../lib/async/clock.ts';
import type { Blocks, Pin } from '../../lib/blocks/blocks.ts';
import { Cache } from '../../lib/cache/index.ts';
import { PIN_LIFE_MS, type PinReply, type PinRequest } from '../../lib/fleet/peer.ts';

/** Far more than the responses that a hundred front ends can have open. */
const MAX_PINS = 200_000;

/** The pins that front ends in other processes hold on this node's blocks. A pin expires unless it is renewed. */
export class RemotePins {
  private readonly pins: Cache<string, Pin>;
  private readonly blocks: Blocks;

  constructor(blocks: Blocks, clock: Clock) {
    this.blocks = blocks;
    this.pins = new Cache({ maxEntries: MAX_PINS, ttiMs: PIN_LIFE_MS, onRemove: (_, pin) => pin.release(), clock });
  }

  answer(request: PinRequest): PinReply {
    const { pinId, start, end } = request;
    const source = { ...request, versionId: '' };
    if (start >= end) this.pins.delete(pinId);
    else if (pinId) {
      let pin = this.pins.get(pinId);
      if (!pin) {
        pin = this.blocks.pin(source);
        this.pins.set(pinId, pin);
      }
      pin.move(request, request.forHit);
    }
    if (!request.survey) return { cached: [], blocksOnDisk: 0 };
    // Only `inspect` needs this count, and it is the only caller without a pin.
    const blocksOnDisk = pinId ? 0 : (this.blocks.below?.blocksIn(source, request).length ?? 0);
    return { cached: this.blocks.runsIn(source, request), blocksOnDisk };
  }

  close(): void {
    this.pins.close();
  }
}
