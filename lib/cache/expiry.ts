import type { Entry } from './entry.ts';
import { type CacheClock, type CacheOptions, checkAmount, type ExpiryPolicy } from './options.ts';
import { Link, TimerWheel } from './timer-wheel.ts';

export class Timer<K, V> extends Link {
  /** The earliest of the TTL, the idle time and the policy's limit. */
  deadline = Infinity;

  constructor(
    readonly entry: Entry<K, V>,
    readonly writtenAt: number,
    public policyDeadline: number,
  ) {
    super();
  }
}

/** Works out each entry's deadline and keeps it on the wheel. */
export class Expiry<K, V> {
  readonly #ttlMs: number;
  readonly #ttiMs: number;
  readonly #policy: ExpiryPolicy<K, V>;
  readonly #clock: CacheClock;
  readonly #wheel: TimerWheel<Timer<K, V>>;

  constructor(options: CacheOptions<K, V>, clock: CacheClock, expire: (due: Timer<K, V>[]) => void) {
    this.#ttlMs = checkAmount('ttlMs', options.ttlMs ?? Infinity);
    this.#ttiMs = checkAmount('ttiMs', options.ttiMs ?? Infinity);
    this.#policy = options.expiry ?? {};
    this.#clock = clock;
    this.#wheel = new TimerWheel(clock, expire);
  }

  /** The policy's limit for a value about to be written. Asked before anything changes, because hooks may throw. */
  lifetimeOf(key: K, value: V, replaced: Entry<K, V> | undefined): number {
    if (!replaced || !this.#policy.onUpdate) return lifetime(this.#policy.onCreate?.(key, value) ?? Infinity);
    const remainingMs = (replaced.timer?.policyDeadline ?? Infinity) - this.#clock.now();
    return lifetime(this.#policy.onUpdate(key, value, remainingMs) ?? remainingMs);
  }

  written(entry: Entry<K, V>, lifetimeMs: number): void {
    if (Math.min(lifetimeMs, this.#ttlMs, this.#ttiMs) === Infinity && !this.#policy.onRead) return;
    const now = this.#clock.now();
    entry.timer = new Timer(entry, now, now + lifetimeMs);
    this.#update(entry.timer, now);
  }

  read(timer: Timer<K, V>): void {
    if (this.#ttiMs === Infinity && !this.#policy.onRead) return;
    const now = this.#clock.now();
    const lifetimeMs = this.#policy.onRead?.(timer.entry.key, timer.entry.value, timer.policyDeadline - now);
    if (lifetimeMs !== undefined) timer.policyDeadline = now + lifetime(lifetimeMs);
    this.#update(timer, now);
  }

  isDue(timer: Timer<K, V>): boolean {
    return timer.deadline <= this.#clock.now();
  }

  cancel(timer: Timer<K, V>): void {
    this.#wheel.cancel(timer);
  }

  close(): void {
    this.#wheel.close();
  }

  #update(timer: Timer<K, V>, now: number): void {
    const before = timer.deadline;
    timer.deadline = Math.min(timer.writtenAt + this.#ttlMs, now + this.#ttiMs, timer.policyDeadline);
    if (timer.deadline < before || timer.deadline === Infinity) this.#wheel.schedule(timer, now);
  }
}

/** A hook that subtracts dates may well come out below zero, or at NaN. Both mean "now". */
function lifetime(ms: number): number {
  return Math.max(ms, 0) || 0;
}
