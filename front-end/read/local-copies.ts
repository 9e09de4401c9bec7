import type { Clock } from '../../lib/async/clock.ts';
import { Blocks } from '../../lib/blocks/blocks.ts';
import { blockFootprint, headFootprint } from '../../lib/blocks/footprint.ts';
import type { Block } from '../../lib/blocks/shelf.ts';
import { Cache, type Quota } from '../../lib/cache/index.ts';
import type { Grant } from '../../lib/fleet/grants.ts';
import type { Head, Peer } from '../../lib/fleet/peer.ts';
import { Shares } from '../../lib/fleet/shares.ts';
import { unshared } from '../../lib/memory/bytes.ts';
import { Scale } from '../../lib/memory/plan.ts';

export interface HeadCopy {
  kind: 'head';
  head: Head;
  body: Buffer | undefined;
  /** The owner's leave to use the copy without asking. */
  vouched: { grant: Grant; owner: Peer; hasChecksums: boolean } | undefined;
}

/**
 * A front end's own cache, so that hot bytes do not cross gRPC again. A block never goes stale. A head (an object's
 * metadata) is used only under a grant, or after its owner confirms it for the read, so even a frozen front end serves nothing stale.
 */
export class LocalCopies {
  readonly blocks: Blocks;
  private readonly cache: Cache<string, HeadCopy | Block>;
  private shares = Shares.NONE;
  private quotaOf: ((group: string) => Quota | undefined) | undefined;
  private scale: Scale;

  constructor(
    private maxBytes: number,
    inFlightBytes: number,
    private readonly sharesOfNodes: () => Shares | undefined,
    clock: Clock,
  ) {
    this.scale = new Scale(maxBytes);
    this.cache = new Cache({
      maxWeight: maxBytes,
      weigh: (key, value) =>
        this.scale.weigh(
          value.kind === 'block'
            ? blockFootprint(key, value.data)
            : headFootprint(key, [value.head.headers, value.head.checksums], value.body),
        ),
      groupOf: (key) => this.shares.groupOf(key),
      quotaOf: (group) => this.quotaOf?.(group),
      clock,
      onRemove: (_, value, cause) => value.kind === 'block' && this.blocks.removed(value, cause),
    });
    this.blocks = new Blocks(this.cache, maxBytes, inFlightBytes, clock);
  }

  resize(maxBytes: number): void {
    if (maxBytes === this.maxBytes) return;
    this.maxBytes = maxBytes;
    this.scale = new Scale(maxBytes);
    this.blocks.fitRoom(maxBytes);
    this.blocks.resize(maxBytes);
    this.review();
  }

  head(key: string): HeadCopy | undefined {
    if (!this.blocks.keepsAny) return undefined;
    this.followNodes();
    return this.cache.get(key) as HeadCopy | undefined;
  }

  keepHead(key: string, head: Head, body: Buffer | undefined): HeadCopy | undefined {
    if (!this.blocks.keepsAny) return undefined;
    const copy: HeadCopy = { kind: 'head', head, body: body && unshared(body), vouched: undefined };
    this.cache.set(key, copy);
    return copy;
  }

  /** The nodes have the cache rules, so the limits and reserves come from them. */
  private followNodes(): void {
    const shares = this.sharesOfNodes() ?? Shares.NONE;
    if (shares === this.shares) return;
    this.shares = shares;
    this.review();
  }

  private review(): void {
    this.quotaOf = this.shares.quotasIn({ maxWeight: this.maxBytes, maxEntries: Infinity });
    this.cache.review();
  }
}
