import { BLOCKS_PER_STRIPE, type BlockSource, cut, stripeAt } from '../../../lib/blocks/layout.ts';
import { Cache } from '../../../lib/cache/index.ts';
import type { FleetView } from '../../../lib/fleet/view.ts';
import { lengthOf, type Span } from '../../../lib/s3/range.ts';

interface Passes {
  etag: string;
  /** Of the reads that missed. */
  bytesRead: number;
  lastStart: number;
}

/** So fetching the rest costs at most four times what has been read. */
const MIN_SHARE_READ = 1 / 4;
/** A read that goes back by this share of the object begins another pass. */
const STEP_BACK = 1 / 3;
const REQUESTS_AT_ONCE = 6;
const MAX_OBJECTS = 4096;

/**
 * Fetches the rest of an object once much of it has been read in parts, and a client comes back for other parts. That is
 * what a second query does to a Parquet file. One query goes through the file once, and so costs nothing more.
 */
export class RepeatedPasses {
  private readonly objects = new Cache<string, Passes>({ maxEntries: MAX_OBJECTS });

  constructor(private readonly view: FleetView) {}

  noteMiss(of: BlockSource, span: Span): void {
    const { etag, size } = of.content;
    const known = this.objects.get(of.name);
    const { bytesRead, lastStart } = known?.etag === etag ? known : { bytesRead: 0, lastStart: 0 };
    const isBackForMore = bytesRead >= size * MIN_SHARE_READ && span.start <= lastStart - size * STEP_BACK;
    this.objects.set(of.name, {
      etag,
      bytesRead: isBackForMore ? 0 : bytesRead + lengthOf(span),
      lastStart: span.start,
    });
    if (!isBackForMore) return;
    // Half a stripe at a time, so that a read which joins a request does not wait long behind the bytes before its own.
    const runs = cut({ start: span.start, end: size }, (of.blockSize * BLOCKS_PER_STRIPE) / 2);
    for (let i = 0; i < REQUESTS_AT_ONCE; i++) this.fetch(of, runs).catch(() => {});
  }

  /** The callers share `runs`, and the first that a node declines ends it for all. */
  private async fetch(of: BlockSource, runs: Iterable<Span>): Promise<void> {
    for (const run of runs) {
      const node = this.view.peerFor(of.name, stripeAt(run.start, of.blockSize));
      if (((await node?.guess({ kind: 'passes', name: of.name, ...run, of })) ?? 'declined') === 'declined') return;
    }
  }
}
