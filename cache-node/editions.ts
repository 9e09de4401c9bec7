import type { Clock } from '../lib/async/clock.ts';
import { blockKey } from '../lib/blocks/layout.ts';
import { Cache } from '../lib/cache/index.ts';
import type { NamedContent } from '../lib/fleet/peer.ts';
import { SETTLED_AFTER_MS } from '../lib/s3/content.ts';

const SHARE_OF_MEMORY = 1 / 256;
const ENTRY_BYTES = 300;

/**
 * Blocks that are read just after a write have an edition in their names, which only their head knows. If the owner
 * sees that second pass with no other write, the edition is final: it is the content that a later head describes with
 * no edition. Nodes remember that, so that the blocks outlast the head when it is evicted or moves to a new owner.
 */
export class Editions {
  private readonly finals: Cache<string, string>;
  private readonly timers = new Set<() => void>();
  private readonly clock: Clock;

  constructor(memoryBytes: number, clock: Clock) {
    this.finals = new Cache({ maxWeight: memoryBytes * SHARE_OF_MEMORY, weigh: (key) => key.length + ENTRY_BYTES });
    this.clock = clock;
  }

  /** Calls back when an edition that was fetched now would be final. */
  whenSettled(task: () => void): void {
    const cancel = this.clock.after(SETTLED_AFTER_MS, () => {
      this.timers.delete(cancel);
      task();
    });
    this.timers.add(cancel);
  }

  setFinal(of: NamedContent): void {
    if (of.content.edition) this.finals.set(keyOf(of), of.content.edition);
  }

  isFinal(of: NamedContent): boolean {
    return Boolean(of.content.edition) && this.finals.peek(keyOf(of)) === of.content.edition;
  }

  /** Gives a content that has no edition its final one, if it had one. */
  resolve<Of extends NamedContent>(of: Of): Of {
    const edition = this.finals.size > 0 && !of.content.edition ? this.finals.get(keyOf(of)) : undefined;
    return edition ? { ...of, content: { ...of.content, edition } } : of;
  }

  close(): void {
    for (const cancel of this.timers) cancel();
  }
}

function keyOf({ name, content }: NamedContent): string {
  return blockKey({ name, versionId: '', content: { ...content, edition: '' } }, { start: 0, end: 0 });
}
