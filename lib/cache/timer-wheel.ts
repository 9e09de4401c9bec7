import type { CacheClock } from './options.ts';

/** How late a timer may fire. Reads compare deadlines themselves, so this only delays the freeing of memory. */
const TICK_MS = 100;
const SLOTS_PER_LEVEL = 64;
/** Timers handled before the event loop gets a turn. */
const SLICE = 2048;
/** Longer delays overflow setTimeout. */
const MAX_SLEEP_MS = 2 ** 31 - 1;

/** A member of a circular list, which can leave without knowing the list. */
export class Link {
  previous: Link = this;
  next: Link = this;
}

/**
 * A hierarchical timer wheel. A distant deadline waits in a coarse slot and drops to a finer one when that comes due,
 * so a timer is touched a few times in its life. A deadline may be put off without telling the wheel.
 */
export class TimerWheel<T extends Link & { deadline: number }> {
  /** Slots by the time at which they come due: a few dozen for each level. */
  readonly #slots = new Map<number, Link>();
  readonly #clock: CacheClock;
  readonly #fire: (due: T[]) => void;
  #timers = 0;
  #wakeAt = Infinity;
  #cancelWake: (() => void) | undefined;
  #closed = false;

  constructor(clock: CacheClock, fire: (due: T[]) => void) {
    this.#clock = clock;
    this.#fire = fire;
  }

  schedule(timer: T, now: number): void {
    if (timer.deadline === Infinity || this.#closed) {
      this.cancel(timer);
      return;
    }
    if (timer.next === timer) this.#timers++;
    else unlink(timer);
    const due = dueTime(timer.deadline, now);
    let slot = this.#slots.get(due);
    if (!slot) {
      slot = new Link();
      this.#slots.set(due, slot);
    }
    timer.previous = slot.previous;
    timer.next = slot;
    slot.previous.next = timer;
    slot.previous = timer;
    if (due < this.#wakeAt) this.#sleepUntil(due, now);
  }

  cancel(timer: T): void {
    if (timer.next === timer) return;
    unlink(timer);
    if (--this.#timers > 0) return;
    this.#slots.clear();
    this.#sleepUntil(Infinity, 0);
  }

  close(): void {
    this.#closed = true;
    this.#sleepUntil(Infinity, 0);
  }

  #sleepUntil(time: number, now: number): void {
    this.#cancelWake?.();
    this.#wakeAt = time;
    const delay = Math.min(Math.max(0, time - now), MAX_SLEEP_MS);
    this.#cancelWake = time === Infinity ? undefined : this.#clock.after(delay, () => this.#turn());
  }

  #turn(): void {
    const now = this.#clock.now();
    const expired: T[] = [];
    let budget = SLICE;
    for (const [due, slot] of this.#slots) {
      if (due > now) continue;
      for (; slot.next !== slot && budget > 0; budget--) {
        const timer = slot.next as T;
        if (timer.deadline > now) this.schedule(timer, now);
        else {
          this.cancel(timer);
          expired.push(timer);
        }
      }
      if (slot.next === slot) this.#slots.delete(due);
    }
    this.#sleepUntil(Math.min(...this.#slots.keys()), now);
    this.#fire(expired);
  }
}

/** The finest level rounds up, to fire. Coarser ones round down, to look again. */
function dueTime(deadline: number, now: number): number {
  let span = TICK_MS;
  while (deadline - now > span * SLOTS_PER_LEVEL) span *= SLOTS_PER_LEVEL;
  return (span === TICK_MS ? Math.ceil(deadline / span) : Math.floor(deadline / span)) * span;
}

function unlink(link: Link): void {
  link.previous.next = link.next;
  link.next.previous = link.previous;
  link.previous = link.next = link;
}
