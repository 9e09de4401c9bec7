import type { ChangeReply, ChangeRequest } from '../lib/fleet/peer.ts';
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

/** A node's side of a write, an event or a purge. */
export class Changes {
  private readonly parts: ChangeParts;
  private readonly metrics: Metrics;

  constructor(parts: ChangeParts, metrics: Metrics) {
    this.parts = parts;
    this.metrics = metrics;
  }

  /** Invalidating is always safe, so objects are dropped even if this node then refuses to confirm the change. */
  apply(request: ChangeRequest): ChangeReply {
    const { memory, holds, listings, ownership, onCreated } = this.parts;
    const { names, prefixes, listed = [], writeId, holdMs } = request;
    let refusal = prefixes.length > 0 ? ownership.refusalIn(request) : undefined;
    for (const name of names) {
      if (memory.drop(name)) this.metrics.count('cache.invalidation');
      if (writeId && !holds.set(name, writeId, holdMs)) refusal ??= { kind: 'refusal', reason: 'held' };
      refusal ??= ownership.refusalFor(name);
      if (request.created && holdMs === 0 && !refusal) onCreated(name);
    }
    for (const name of listed) refusal = listings.change(name, writeId, holdMs) ?? refusal;
    // A purge scans the whole cache, so skip it on a refusal: the caller will send it again.
    if (prefixes.length > 0 && !refusal) {
      const matches = (name: string): boolean => prefixes.some((prefix) => name.startsWith(prefix));
      if (request.onlyMissing) memory.dropMissingWhere(matches);
      else {
        memory.dropWhere(matches, 'drop blocks');
        listings.purge(prefixes);
      }
      if (holdMs === 0) this.metrics.count('cache.invalidation');
    }
    ownership.hearOf(request);
    return { refusal, listed: names.flatMap((name) => listings.namesFor(name)) };
  }
}
