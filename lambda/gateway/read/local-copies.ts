import { unshared } from '../../../lib/bytes.ts';
import { Cache, ENTRY_OVERHEAD_BYTES } from '../../../lib/cache/index.ts';
import type { Head } from '../../../lib/fleet/peer.ts';

export interface HeadCopy {
  head: Head;
  body: Buffer | undefined;
}

/** Generous for a head's objects and a Buffer's, which a front end does not count one by one. */
const COPY_OVERHEAD_BYTES = 2048;

/**
 * What a front end keeps, so that hot bytes do not cross gRPC again. A block is always good. A head is good only once
 * its owner has said so for the read at hand, so a front end that was frozen cannot serve anything stale.
 */
export class LocalCopies {
  private readonly cache: Cache<string, HeadCopy | Buffer>;

  constructor(maxBytes: number) {
    this.cache = new Cache({ maxWeight: maxBytes, weigh });
  }

  head(key: string): HeadCopy | undefined {
    return this.cache.get(key) as HeadCopy | undefined;
  }

  keepHead(key: string, { head, body }: HeadCopy): void {
    this.cache.set(key, { head, body: body && unshared(body) });
  }

  block(key: string): Buffer | undefined {
    return this.cache.get(key) as Buffer | undefined;
  }

  hasBlock(key: string): boolean {
    return this.cache.has(key);
  }

  /** Concurrent readers of a block share one transfer. */
  async loadBlock(key: string, load: () => Promise<Buffer>): Promise<Buffer> {
    return (await this.cache.getOrLoad(key, async () => unshared(await load()))).value as Buffer;
  }
}

function weigh(key: string, value: HeadCopy | Buffer): number {
  const size = Buffer.isBuffer(value)
    ? value.length
    : JSON.stringify(value.head.headers).length + (value.body?.length ?? 0);
  return ENTRY_OVERHEAD_BYTES + COPY_OVERHEAD_BYTES + key.length + size;
}
