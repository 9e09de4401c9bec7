import {
  BLOCKS_PER_STRIPE,
  type BlockSource,
  cut,
  SMALL_OBJECT_BYTES,
  stripeAt,
  stripeEnd,
} from '../../lib/blocks/layout.ts';
import type { GuessKind, GuessOutcome, GuessRequest, Peer } from '../../lib/fleet/peer.ts';
import { warmStripe } from '../../lib/fleet/warm.ts';
import type { Span } from '../../lib/s3/range.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';
import type { Failures } from '../fetch/failures.ts';
import type { Loader } from '../fetch/loader.ts';
import type { HeadService } from '../head-service.ts';
import type { Rules } from '../rules.ts';
import type { Guesses } from './guesses.ts';

export interface PrefetchParts {
  heads: HeadService;
  loader: Loader;
  guesses: Guesses;
  failures: Failures;
  rules: Rules;
  hasLease(): boolean;
  /** The node for one stripe (run of blocks) of an object. Undefined if that is this node. */
  otherFor(name: string, stripe: number): Peer | undefined;
  /** The most that is loaded of one object after a write, so that one write cannot evict everything else. */
  maxBytes(): number;
}

const MAX_RUNNING = { guesses: 64, afterWrites: 4 };
const MAX_WAITING_WRITES = 1000;

/**
 * Loads what no client has asked for: objects that have just been written, for `warmOnWrite`, and what a client will
 * probably read next. It uses only memory that readers can spare, and what it loads enters the cache as never read.
 */
export class Prefetcher {
  private readonly written = new Set<string>();
  private readonly running = { guesses: 0, afterWrites: 0 };

  constructor(
    private readonly parts: PrefetchParts,
    private readonly metrics: Metrics,
  ) {}

  afterWrite(name: string): void {
    if (!this.parts.rules.for(name).warmOnWrite) return;
    if (this.written.size < MAX_WAITING_WRITES) this.written.add(name);
    else this.metrics.count('cache.warming', 1, 'dropped');
    if (this.running.afterWrites < MAX_RUNNING.afterWrites) void this.loadWritten();
  }

  /** Resolves when it is done. */
  async guess({ kind, name, start, end, of }: GuessRequest): Promise<GuessOutcome> {
    const { heads, loader, guesses, rules } = this.parts;
    if (!rules.for(name).prefetch || this.running.guesses >= MAX_RUNNING.guesses || this.mustRest) return 'declined';
    // The other stripes of a whole object are guesses of their own nodes.
    const own = { start, end: of ? end : Math.min(end, stripeEnd(0, heads.blockSize)) };
    const wanted = of ? loader.unclaimedIn(of, own) : heads.wouldFetch(name, end) ? [own] : [];
    if (wanted.length === 0) return 'cached';
    if (!guesses.add(kind, name, wanted)) return 'declined';
    this.running.guesses++;
    const loading = of ? loader.load(of, own) : this.loadObject(name, end, kind);
    return (await loading.finally(() => this.running.guesses--)) ? 'fetched' : 'declined';
  }

  close(): void {
    this.written.clear();
  }

  private get mustRest(): boolean {
    const { loader, failures, hasLease } = this.parts;
    return loader.isBusy || failures.isStoreFailing || !hasLease();
  }

  private async loadWritten(): Promise<void> {
    this.running.afterWrites++;
    for (const name of this.written) {
      this.written.delete(name);
      const isLoaded = !this.mustRest && (await this.loadObject(name, this.parts.maxBytes()).catch(() => false));
      this.metrics.count('cache.warming', 1, isLoaded ? 'loaded' : 'dropped');
    }
    this.running.afterWrites--;
  }

  private async loadObject(name: string, maxBytes: number, kind?: GuessKind): Promise<boolean> {
    const found = await this.parts.heads.load(name);
    if (!found) return false;
    const { content, blockSize, maxResponseBytes } = found.head;
    if (content.size <= SMALL_OBJECT_BYTES) return true;
    const of = { name, versionId: '', content, blockSize, atOwner: found.fetching };
    for (const stripe of cut(
      { start: 0, end: Math.min(content.size, maxBytes, maxResponseBytes) },
      blockSize * BLOCKS_PER_STRIPE,
    ))
      if (this.mustRest || !(await this.loadStripe(of, stripe, kind))) return false;
    return true;
  }

  private async loadStripe(of: BlockSource, stripe: Span, kind: GuessKind | undefined): Promise<boolean> {
    const other = this.parts.otherFor(of.name, stripeAt(stripe.start, of.blockSize));
    if (!other) return this.parts.loader.load(of, stripe);
    if (kind) return (await other.guess({ kind, name: of.name, ...stripe, of })) !== 'declined';
    return (await warmStripe(other, of, stripe)) === 'ok';
  }
}
