import { ownTurn, Pace, workFor } from '../lib/async/pace.ts';
import { isListedName } from '../lib/fleet/listed-names.ts';
import type { ChangeReply, ChangeRequest, Hold, Refusal } from '../lib/fleet/peer.ts';
import type { Metrics } from '../lib/telemetry/metrics.ts';
import type { Grants } from './grants.ts';
import type { Holds } from './holds.ts';
import type { Listings } from './listings/listings.ts';
import type { Ownership } from './membership/ownership.ts';
import type { Memory } from './storage/memory.ts';

export interface ChangeParts {
  memory: Memory;
  holds: Holds;
  grants: Grants;
  listings: Listings;
  ownership: Ownership;
  /** Called for each object that may have changed, and for each prefix of such objects. */
  onChanged(name: string, isPrefix: boolean): void;
  /** Called when a write has left new content under a name that this node owns. */
  onCreated(name: string): void;
}

/** A change of a few names is applied at once. A longer one goes on in turns, so that pings and others get through. */
const WORK_AT_ONCE = 128;
/** A few batch deletes. More would not fit into one message. */
const MAX_PASSED_HOLDS = 4096;

/** A node's side of a write, an event or a purge. */
export class Changes {
  private passed: Hold[] = [];

  constructor(
    private readonly parts: ChangeParts,
    private readonly metrics: Metrics,
  ) {}

  /**
   * Invalidating is always safe, so objects are dropped even if this node then refuses to confirm the change. Each name
   * is dropped, held and checked in one step, so a pause between names is no more than a reply that arrives late.
   */
  async apply(request: ChangeRequest): Promise<ChangeReply> {
    const { memory, holds, grants, listings, ownership, onChanged, onCreated } = this.parts;
    const { names, prefixes, listed = [], writeId, holdMs } = request;
    const isDue = this.pacer();
    const further: string[] = [];
    let refusal: Refusal | undefined;
    for (const name of names) {
      if (memory.drop(name)) this.metrics.count('cache.invalidation');
      onChanged(name, false);
      const notOurs = ownership.refusalFor(name);
      // The release will go to the owner, so a hold that was taken here would linger.
      const takesHold = writeId && (holdMs === 0 || notOurs?.reason !== 'not-owner');
      if (takesHold && !holds.set(name, writeId, holdMs)) refusal ??= { kind: 'refusal', reason: 'held' };
      refusal ??= notOurs;
      if (request.created && holdMs === 0 && !refusal) onCreated(name);
      further.push(...listings.namesFor(name));
      if (isDue(name)) await ownTurn();
    }
    for (const name of listed) {
      refusal = listings.change(name, writeId, holdMs) ?? refusal;
      if (isDue(name)) await ownTurn();
    }
    for (const prefix of prefixes) {
      // A purge sweeps the whole cache, so skip it on a refusal: the caller will send it again.
      refusal ??= ownership.refusalIn(request);
      if (refusal) break;
      if (request.onlyMissing) memory.dropMissingUnder(prefix);
      else {
        memory.dropUnder(prefix);
        onChanged(prefix, true);
        listings.purge(prefix);
      }
      if (holdMs === 0) this.metrics.count('cache.invalidation');
      if (isDue(prefix)) await ownTurn();
    }
    ownership.hearOf(request);
    const isPurge = prefixes.length > 0 && !refusal && !request.onlyMissing;
    const recall = isPurge ? grants.recallAll() : grants.recall(names);
    // Writers of every release answer "settling" by asking again.
    if (!refusal && !(await grants.comeBack(recall))) refusal = { kind: 'refusal', reason: 'settling' };
    return { refusal, listed: further };
  }

  /** The running holds that go to a new owner, on objects and on listings. Undefined if they are too many. */
  passHolds(moves: (hold: Hold) => boolean): Hold[] | undefined {
    const { holds, listings } = this.parts;
    const [onObjects, onListings] = [holds.list(MAX_PASSED_HOLDS), listings.holds.list(MAX_PASSED_HOLDS)];
    const listed = onListings?.flatMap((hold) => listings.namesFor(hold.name).map((name) => ({ ...hold, name })));
    const moving = listed && onObjects?.concat(listed).filter(moves);
    this.passed = this.passed
      .filter(({ name }) => holds.has(name))
      .concat(moving ?? [])
      .slice(-MAX_PASSED_HOLDS);
    return moving;
  }

  /** For objects that come back. Such a hold has been released at the other node, or returns with its all-clear. */
  dropPassedHolds(gained: (name: string) => boolean): void {
    for (const { name, writeId } of this.passed) if (gained(name)) this.parts.holds.set(name, writeId, 0);
    this.passed = this.passed.filter(({ name }) => !gained(name));
  }

  /** Takes over the holds of writes that a former owner has confirmed. */
  takeHolds(running: Hold[]): void {
    const { holds, listings } = this.parts;
    for (const { name, writeId, holdMs } of running) {
      if (isListedName(name)) listings.change(name, writeId, holdMs);
      else holds.set(name, writeId, holdMs);
    }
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
