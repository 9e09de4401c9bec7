import { ownTurn, Pace, workFor } from '../lib/async/pace.ts';
import type { ChangeReply, ChangeRequest, Refusal } from '../lib/fleet/peer.ts';
import type { Metrics } from '../lib/telemetry/metrics.ts';
import type { Holds } from './holds.ts';
import type { Listings } from './listings/listings.ts';
import type { Ownership } from './membership/ownership.ts';
import type { Memory } from './storage/memory.ts';

export interface ChangeParts {
  memory: Memory;
  holds: Holds;
  listings: Listings;
  ownership: Ownership;
  /** Called when a write has left new content under a name that this node owns. */
  onCreated(name: string): void;
}

/** A change of a few names is applied at once. A longer one goes on in turns, so that pings and others get through. */
const WORK_AT_ONCE = 128;

/** A node's side of a write, an event or a purge. */
export class Changes {
  constructor(
    private readonly parts: ChangeParts,
    private readonly metrics: Metrics,
  ) {}

  /**
   * Invalidating is always safe, so objects are dropped even if this node then refuses to confirm the change. Each name
   * is dropped, held and checked in one step, so a pause between names is no more than a reply that arrives late.
   */
  async apply(request: ChangeRequest): Promise<ChangeReply> {
    const { memory, holds, listings, ownership, onCreated } = this.parts;
    const { names, prefixes, listed = [], writeId, holdMs } = request;
    const isDue = this.pacer();
    const further: string[] = [];
    let refusal: Refusal | undefined = prefixes.length > 0 ? ownership.refusalIn(request) : undefined;
    for (const name of names) {
      if (memory.drop(name)) this.metrics.count('cache.invalidation');
      if (writeId && !holds.set(name, writeId, holdMs)) refusal ??= { kind: 'refusal', reason: 'held' };
      refusal ??= ownership.refusalFor(name);
      if (request.created && holdMs === 0 && !refusal) onCreated(name);
      further.push(...listings.namesFor(name));
      if (isDue(name)) await ownTurn();
    }
    for (const name of listed) {
      refusal = listings.change(name, writeId, holdMs) ?? refusal;
      if (isDue(name)) await ownTurn();
    }
    // A purge sweeps the whole cache, so skip it on a refusal: the caller will send it again.
    for (const prefix of refusal ? [] : prefixes) {
      if (request.onlyMissing) memory.dropMissingUnder(prefix);
      else {
        memory.dropUnder(prefix);
        listings.purge(prefix);
      }
      if (holdMs === 0) this.metrics.count('cache.invalidation');
      if (isDue(prefix)) await ownTurn();
    }
    ownership.hearOf(request);
    return { refusal, listed: further };
  }

  /** Returns a function that says, after each name, whether to pause. It counts the entries that went with the name. */
  private pacer(): (name: string) => boolean {
    const { memory, listings } = this.parts;
    const pace = new Pace(WORK_AT_ONCE);
    let counted = memory.removals + listings.removals;
    return (name) => {
      const before = counted;
      counted = memory.removals + listings.removals;
      return pace.isDue(workFor(name) + counted - before);
    };
  }
}
