import { Column, type Slot } from './columns.ts';
import { type CacheClock, type CacheOptions, checkAmount, type ExpiryPolicy } from './options.ts';
import { TimerWheel } from './timer-wheel.ts';

/** Tracks each entry's deadline: the earliest of its TTL, its idle time and the limit from the `expiry` hooks. */
export class Expiry<K, V> {
  readonly #ttlMs: number;
  #ttiMs: number;
  #idleLimitGrew = false;
  readonly #policy: ExpiryPolicy<K, V>;
  readonly #clock: CacheClock;
  readonly #wheel: TimerWheel;
  readonly #ttlDeadlines = new Column(Float64Array);
  readonly #policyDeadlines = new Column(Float64Array);

  constructor(options: CacheOptions<K, V>, clock: CacheClock, expire: (due: Slot[]) => void) {
    this.#ttlMs = checkAmount('ttlMs', options.ttlMs ?? Infinity);
    this.#ttiMs = checkAmount('ttiMs', options.ttiMs ?? Infinity);
    this.#policy = options.expiry ?? {};
    this.#clock = clock;
    this.#wheel = new TimerWheel(clock, expire);
  }

  /** Asks the hooks how long a new value may live. `replaced` is the live entry that it overwrites, if there is one. */
  lifetimeOf(key: K, value: V, replaced: Slot | undefined): number {
    if (replaced === undefined || !this.#policy.onUpdate) {
      return lifetime(this.#policy.onCreate?.(key, value) ?? Infinity);
    }
    const remainingMs = this.#policyDeadlines.get(replaced) - this.#clock.now();
    return lifetime(this.#policy.onUpdate(key, value, remainingMs) ?? remainingMs);
  }

  written(slot: Slot, lifetimeMs: number): void {
    const now = this.#clock.now();
    this.#ttlDeadlines.set(slot, now + this.#ttlMs);
    this.#policyDeadlines.set(slot, now + lifetimeMs);
    this.#wheel.start(slot, this.#deadlineOf(slot, now), now);
  }

  read(slot: Slot, key: K, value: V): void {
    if (this.#ttiMs === Infinity && !this.#policy.onRead) return;
    const now = this.#clock.now();
    const lifetimeMs = this.#policy.onRead?.(key, value, this.#policyDeadlines.get(slot) - now);
    if (lifetimeMs !== undefined) this.#policyDeadlines.set(slot, now + lifetime(lifetimeMs));
    this.#wheel.move(slot, this.#deadlineOf(slot, now), now);
  }

  changeIdleLimit(ttiMs: number): void {
    this.#idleLimitGrew = checkAmount('ttiMs', ttiMs) > this.#ttiMs;
    this.#ttiMs = ttiMs;
  }

  /** The time of an entry's last read is not kept, so a changed idle limit counts from now. */
  review(slot: Slot): void {
    const now = this.#clock.now();
    const [old, fresh] = [this.#wheel.deadlineOf(slot), this.#deadlineOf(slot, now)];
    if (old > now && (fresh < old || this.#idleLimitGrew)) this.#wheel.move(slot, fresh, now);
  }

  isDue(slot: Slot): boolean {
    return this.#wheel.deadlineOf(slot) <= this.#clock.now();
  }

  cancel(slot: Slot): void {
    this.#wheel.cancel(slot);
  }

  close(): void {
    this.#wheel.close();
  }

  #deadlineOf(slot: Slot, now: number): number {
    return Math.min(this.#ttlDeadlines.get(slot), now + this.#ttiMs, this.#policyDeadlines.get(slot));
  }
}

/** A hook that subtracts dates may well come out below zero, or at NaN. Both mean "now". */
function lifetime(ms: number): number {
  return Math.max(ms, 0) || 0;
}
