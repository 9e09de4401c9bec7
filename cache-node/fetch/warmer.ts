import { BLOCKS_PER_STRIPE, cut, SMALL_OBJECT_BYTES, stripeAt } from '../../lib/blocks/layout.ts';
import type { Peer, ReadRequest } from '../../lib/fleet/peer.ts';
import { warmStripe } from '../../lib/fleet/warm.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';

export interface WarmerParts {
  /** The node for one stripe (run of blocks) of an object. Stripe 0 is on this node. */
  nodeFor(name: string, stripe: number): Peer;
  /** Whether readers are using all the spare memory for fetches. */
  isBusy(): boolean;
  /** The most that is loaded of one object, so that one write cannot evict everything else. */
  maxBytes: number;
}

const MAX_RUNNING = 4;
const MAX_WAITING = 1000;

/** Asks for the body and the checksums, as a current SDK does, so that the cached entry suits every reader. */
const WHOLE: Omit<ReadRequest, 'name'> = {
  versionId: '',
  wantsBody: true,
  range: '',
  wantsChecksums: true,
  refresh: false,
  knownStamp: '',
};

/** `warmOnWrite`: reads objects that have just been written, as their first reader would. Nobody waits for it. */
export class Warmer {
  private readonly waiting = new Set<string>();
  private running = 0;
  private readonly parts: WarmerParts;
  private readonly metrics: Metrics;

  constructor(parts: WarmerParts, metrics: Metrics) {
    this.parts = parts;
    this.metrics = metrics;
  }

  offer(name: string): void {
    if (this.waiting.size < MAX_WAITING) this.waiting.add(name);
    else this.metrics.count('cache.warming', 1, 'dropped');
    if (this.running < MAX_RUNNING) void this.work();
  }

  close(): void {
    this.waiting.clear();
  }

  private async work(): Promise<void> {
    this.running++;
    for (const name of this.waiting) {
      this.waiting.delete(name);
      const isLoaded = await this.load(name).catch(() => false);
      this.metrics.count('cache.warming', 1, isLoaded ? 'loaded' : 'dropped');
    }
    this.running--;
  }

  private async load(name: string): Promise<boolean> {
    const { nodeFor, isBusy, maxBytes } = this.parts;
    const found = isBusy() ? undefined : await nodeFor(name, 0).read({ ...WHOLE, name });
    if (found?.kind !== 'found' || !found.head) return false;
    const { content, blockSize, maxResponseBytes } = found.head;
    if (content.size <= SMALL_OBJECT_BYTES) return true;
    const source = { name, versionId: '', content, blockSize };
    const end = Math.min(content.size, maxBytes, maxResponseBytes);
    for (const stripe of cut({ start: 0, end }, blockSize * BLOCKS_PER_STRIPE)) {
      const node = nodeFor(name, stripeAt(stripe.start, blockSize));
      if (isBusy() || (await warmStripe(node, source, stripe)) !== 'ok') return false;
    }
    return true;
  }
}
