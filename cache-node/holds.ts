import type { Clock } from '../lib/async/clock.ts';
import { Cache } from '../lib/cache/index.ts';
import { PrefixTree } from '../lib/cache/prefix-tree.ts';
import type { Hold } from '../lib/fleet/peer.ts';

/** The holds on one object. They are changed in place, because failing writes may leave thousands. */
interface Held {
  /** When each write's hold runs out, in the order in which they were taken or last extended. */
  deadlines: Map<string, number>;
  /** No hold runs beyond this. */
  until: number;
}

/** A thousand batch deletes of a thousand keys each. */
const MAX_HELD_OBJECTS = 1_000_000;

/**
 * Holds on the objects that are being written. A held object is not cached, so a writer that dies leaves nothing stale.
 */
export class Holds {
  /** No hold that has been taken so far runs beyond this. */
  lastDeadline = -Infinity;
  private readonly held: Cache<string, Held>;
  private readonly names = new PrefixTree<true>();

  constructor(private readonly clock: Clock) {
    const untilLast = (_: string, { until }: Held): number => Math.max(0, until - clock.now());
    this.held = new Cache({
      maxEntries: MAX_HELD_OBJECTS,
      shards: 16,
      onRemove: (name) => {
        if (!this.held.has(name)) this.names.delete(name);
      },
      expiry: { onCreate: untilLast, onUpdate: untilLast },
      clock,
    });
  }

  has(name: string): boolean {
    const held = this.held.size > 0 ? this.held.peek(name) : undefined;
    return held !== undefined && anyRuns(held, this.clock.now());
  }

  /** Whether any name with this prefix is held. It may still say so for a while after a hold has run out. */
  hasAnyUnder(prefix: string): boolean {
    return this.names.hasAnyUnder(prefix);
  }

  /** Takes or extends one write's hold, or ends it if `holdMs` is zero. False if too many objects are held. */
  set(name: string, writeId: string, holdMs: number): boolean {
    if (holdMs > 0 && this.held.size >= MAX_HELD_OBJECTS && !this.held.has(name)) return false;
    const now = this.clock.now();
    this.lastDeadline = Math.max(this.lastDeadline, now + holdMs);
    const outcome = this.held.compute(name, (held = { deadlines: new Map(), until: now }) => {
      held.deadlines.delete(writeId);
      if (holdMs > 0) held.deadlines.set(writeId, now + holdMs);
      held.until = Math.max(held.until, now + holdMs);
      return anyRuns(held, now) ? { put: held } : 'remove';
    });
    if (outcome === 'inserted') this.names.set(name, true);
    return true;
  }

  /** The running holds, or undefined if they are more than `limit`. */
  list(limit: number): Hold[] | undefined {
    const [now, holds] = [this.clock.now(), [] as Hold[]];
    for (const [name, { deadlines }] of this.held.entries()) {
      for (const [writeId, deadline] of deadlines)
        if (deadline > now && holds.push({ name, writeId, holdMs: Math.ceil(deadline - now) }) > limit)
          return undefined;
    }
    return holds;
  }

  close(): void {
    this.held.close();
  }
}

/** Whether any hold is still running. Deletes the expired ones that it passes, so that each is looked at only once. */
function anyRuns({ deadlines }: Held, now: number): boolean {
  for (const [writeId, deadline] of deadlines) {
    if (deadline > now) return true;
    deadlines.delete(writeId);
  }
  return false;
}
