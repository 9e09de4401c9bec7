import { type Clock, within } from '../lib/async/clock.ts';
import { fingerprint } from '../lib/cache/fingerprint.ts';
import { GRANT_SLOTS, type GrantTerms, type Recall } from '../lib/fleet/grants.ts';
import type { Ownership } from './membership/ownership.ts';

/** After this long a front end asks again, so that a write to an object that is no longer read waits for nobody. */
const MAX_GRANT_MS = 60_000;
/** A front end's clock may be slow, and it counts from when it asked. */
const DRIFT_MARGIN = 1.02;
/** A writer takes a node for dead that is silent for twice this long, so it is told to ask again. */
const MAX_WAIT_MS = 225;
const BARRED_MS = 3000;

/** The node's end of one front end's stream. */
export class Holder {
  /** The end of its term, as far as this node has granted it. */
  until = -Infinity;
  /** It was not told of some recall, because its term had ended. */
  hasMissed = false;
  /** It has kept a writer waiting, and gets no term before this time. Otherwise every retry might wait for it again. */
  barredUntil = -Infinity;
  /** Oldest first. Each is answered, or else outwaited: a later term is granted behind it on the same stream. */
  unanswered: { serial: number; until: number }[] = [];

  constructor(readonly send: (recall: Recall) => void) {}

  /** The serial of the first recall that still has to be waited for. */
  firstOwed(now: number): number {
    while ((this.unanswered[0]?.until ?? Infinity) <= now) this.unanswered.shift();
    return this.unanswered[0]?.serial ?? Infinity;
  }
}

/**
 * Lets front ends answer from their copies, and takes that right back. A copy may answer only while both hold:
 *
 * 1. Its grant, which came with the head and has not been recalled. It ends with the head's TTL at the latest.
 * 2. Its stream's term, which lasts under a second and never beyond this node's lease. The front end renews it.
 *
 * Recalls and renewals travel in order on one stream. So a front end has either seen a recall, or its term ends at
 * the time that had been granted before it. A change is confirmed only after one or the other.
 */
export class Grants {
  private readonly holders = new Set<Holder>();
  /** By slot. They are apart from the cache's entries, since a copy outlives the eviction of its head. */
  private books: { grantedUntil: Float64Array; recalledBy: Float64Array } | undefined;
  private serial = 0;
  private allRecalledBy = 0;
  private readonly waiters = new Set<{ serial: number; resolve(): void }>();

  constructor(
    private readonly termMs: number,
    private readonly ownership: Ownership,
    private readonly clock: Clock,
  ) {}

  /** For a node whose former process may have granted terms that nobody else outwaits. */
  outwaitPredecessor(): void {
    const unknown = new Holder(() => {});
    unknown.until = this.clock.now() + this.termMs * DRIFT_MARGIN;
    unknown.unanswered.push({ serial: 0, until: unknown.until });
    this.holders.add(unknown);
    this.remove(unknown);
  }

  /** Returns how long the term lasts, counted from when the front end asked. */
  renew(holder: Holder): number {
    const now = this.clock.now();
    const longestMs = now < holder.barredUntil ? 0 : Math.min(this.termMs, this.ownership.leaseEndsAt - now);
    const ms = Math.floor(Math.max(0, longestMs / DRIFT_MARGIN));
    if (holder.hasMissed) holder.send({ serial: this.serial, slots: [], all: true });
    holder.hasMissed = false;
    holder.until = Math.max(holder.until, now + ms * DRIFT_MARGIN);
    this.holders.add(holder);
    return ms;
  }

  /** For a stream that has closed. The front end may not know that yet, so its term still counts. */
  remove(holder: Holder): void {
    this.clock.inBackground(Math.max(0, holder.until - this.clock.now()) + 1, () => {
      if (this.clock.now() < holder.until) this.remove(holder);
      else this.holders.delete(holder);
    });
  }

  /** Call in the same step as the check that the head is current. */
  give(name: string, lifeMs: number): GrantTerms {
    const [slot, ms] = [slotOf(name), Math.min(lifeMs, MAX_GRANT_MS)];
    this.books ??= { grantedUntil: new Float64Array(GRANT_SLOTS), recalledBy: new Float64Array(GRANT_SLOTS) };
    const { grantedUntil } = this.books;
    grantedUntil[slot] = Math.max(grantedUntil[slot] as number, this.clock.now() + ms);
    return { slot, ms: Math.floor(ms / DRIFT_MARGIN) };
  }

  /** Recalls the grants on these objects. Returns what to pass to `areBack`, which covers earlier recalls of them too. */
  recall(names: readonly string[]): number {
    let serial = this.allRecalledBy;
    if (!this.books || this.holders.size === 0) return serial;
    const { grantedUntil, recalledBy } = this.books;
    const [now, slots] = [this.clock.now(), [] as number[]];
    for (const slot of names.map(slotOf)) {
      if ((grantedUntil[slot] as number) > now) {
        slots.push(slot);
        grantedUntil[slot] = 0;
        recalledBy[slot] = this.serial + 1;
      }
      serial = Math.max(serial, recalledBy[slot] as number);
    }
    if (slots.length > 0) this.send(slots, false);
    return serial;
  }

  recallAll(): number {
    this.books?.grantedUntil.fill(0);
    this.send([], true);
    this.allRecalledBy = this.serial;
    return this.serial;
  }

  answered(holder: Holder, serial: number): void {
    while ((holder.unanswered[0]?.serial ?? Infinity) <= serial) holder.unanswered.shift();
    const outstanding = this.waiters.size > 0 ? this.firstOutstanding : 0;
    for (const waiter of this.waiters) if (waiter.serial < outstanding) waiter.resolve();
  }

  /** Whether no front end can use a grant that was recalled up to this point. */
  areBack(serial = this.allRecalledBy): boolean {
    return serial < this.firstOutstanding;
  }

  /** `areBack`, with some patience. */
  async comeBack(serial: number): Promise<boolean> {
    if (this.areBack(serial)) return true;
    const owing = (): Holder[] => [...this.holders].filter((holder) => holder.firstOwed(this.clock.now()) <= serial);
    const termsEndAt = Math.max(...owing().map(({ until }) => until));
    const waiter = { serial, resolve(): void {} };
    this.waiters.add(waiter);
    const answered = new Promise<void>((resolve) => Object.assign(waiter, { resolve }));
    await within(this.clock, Math.min(MAX_WAIT_MS, termsEndAt - this.clock.now() + 2), answered);
    this.waiters.delete(waiter);
    for (const holder of owing()) holder.barredUntil = this.clock.now() + BARRED_MS;
    return this.areBack(serial);
  }

  /** The first recall that some front end has neither answered nor outlasted. */
  private get firstOutstanding(): number {
    let first = Infinity;
    for (const holder of this.holders) first = Math.min(first, holder.firstOwed(this.clock.now()));
    return first;
  }

  private send(slots: number[], all: boolean): void {
    const [serial, now] = [++this.serial, this.clock.now()];
    for (const holder of this.holders) {
      // Nothing piles up for a front end that is frozen, or wakes one that is idle.
      if (holder.until <= now) holder.hasMissed = true;
      else {
        holder.unanswered.push({ serial, until: holder.until });
        holder.send({ serial, slots, all });
      }
    }
  }
}

function slotOf(name: string): number {
  return fingerprint(name) & (GRANT_SLOTS - 1);
}
