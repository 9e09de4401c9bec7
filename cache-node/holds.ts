import { Cache } from '../lib/cache/index.ts';
import type { Clock } from '../lib/clock.ts';

/** When each write's hold on one object runs out. */
type Deadlines = ReadonlyMap<string, number>;

/** A thousand batch deletes of a thousand keys each. */
const MAX_HELD_OBJECTS = 1_000_000;

/** The objects that are being written. Nothing is cached for them, so a writer that dies leaves nothing stale. */
export class Holds {
  private readonly held: Cache<string, Deadlines>;
  private readonly clock: Clock;

  constructor(clock: Clock) {
    const untilLast = (_: string, deadlines: Deadlines): number =>
      Math.max(0, Math.max(...deadlines.values()) - clock.now());
    this.held = new Cache({
      maxEntries: MAX_HELD_OBJECTS,
      expiry: { onCreate: untilLast, onUpdate: untilLast },
      clock,
    });
    this.clock = clock;
  }

  has(name: string): boolean {
    return this.held.size > 0 && this.held.has(name);
  }

  /** Takes or extends one write's hold. Zero ends it, and leaves those of other writes alone. False if there is no room. */
  set(name: string, writeId: string, holdMs: number): boolean {
    if (holdMs > 0 && this.held.size >= MAX_HELD_OBJECTS && !this.held.has(name)) return false;
    const now = this.clock.now();
    this.held.compute(name, (before) => {
      const deadlines = [...new Map(before).set(writeId, now + holdMs)].filter(([, deadline]) => deadline > now);
      return deadlines.length > 0 ? { put: new Map(deadlines) } : 'remove';
    });
    return true;
  }

  close(): void {
    this.held.close();
  }
}
