import type { Clock } from '../../lib/async/clock.ts';
import { Blocks } from '../../lib/blocks/blocks.ts';
import { blockFootprint, headFootprint } from '../../lib/blocks/footprint.ts';
import type { Block } from '../../lib/blocks/shelf.ts';
import { Cache } from '../../lib/cache/index.ts';
import type { Head } from '../../lib/fleet/peer.ts';
import { unshared } from '../../lib/memory/bytes.ts';
import { Scale } from '../../lib/memory/plan.ts';

export interface HeadCopy {
  kind: 'head';
  head: Head;
  body: Buffer | undefined;
}

/**
 * A front end's own cache, so that hot bytes do not cross gRPC again. A block never goes stale. A head (an object's
 * metadata) is used only after its owner confirms it for each read, so even a frozen front end serves nothing stale.
 */
export class LocalCopies {
  readonly blocks: Blocks;
  private readonly cache: Cache<string, HeadCopy | Block>;

  constructor(maxBytes: number, inFlightBytes: number, clock: Clock) {
    const scale = new Scale(maxBytes);
    this.cache = new Cache({
      maxWeight: maxBytes,
      weigh: (key, value) =>
        scale.weigh(
          value.kind === 'block'
            ? blockFootprint(key, value.data)
            : headFootprint(key, [value.head.headers, value.head.checksums], value.body),
        ),
      onRemove: (_, value, cause) => value.kind === 'block' && this.blocks.removed(value, cause),
    });
    this.blocks = new Blocks(this.cache, maxBytes, inFlightBytes, clock);
  }

  head(key: string): HeadCopy | undefined {
    return this.blocks.keepsAny ? (this.cache.get(key) as HeadCopy | undefined) : undefined;
  }

  keepHead(key: string, head: Head, body: Buffer | undefined): void {
    if (this.blocks.keepsAny) this.cache.set(key, { kind: 'head', head, body: body && unshared(body) });
  }
}
