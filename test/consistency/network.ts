// Processes and packets on a fake clock, with every accident drawn from one seed.
import type { Clock } from '../../lib/async/clock.ts';
import { mix } from '../../lib/hashing/mix.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';

export const LEASE_MS = 3000;

/** The shares of messages that stall for up to three leases, that meet a reset, and that lag at the store. */
export const NO_FAULTS = { stalls: 0, resets: 0, lags: 0 };

export class Network {
  readonly clock = new FakeClock();
  /** `from>to`, for each direction that is cut. */
  readonly cuts = new Set<string>();
  faults = NO_FAULTS;
  private state: number;

  constructor(seed: number) {
    this.state = mix(seed);
  }

  /** From 0 up to `limit`. */
  random(limit = 1) {
    this.state = (this.state + 0x9e3779b9) | 0;
    return ((mix(this.state) >>> 0) / 2 ** 32) * limit;
  }

  chance(share: number) {
    return this.random() < share;
  }

  pick<T>(items: readonly T[]) {
    return items[Math.floor(this.random(items.length))] as T;
  }

  /** How long one message takes. */
  delay() {
    return this.random(this.chance(this.faults.stalls) ? 3 * LEASE_MS : LEASE_MS / 100);
  }

  isCut(from: Process, to: Process) {
    return this.cuts.size > 0 && this.cuts.has(`${from.name}>${to.name}`);
  }
}

/** A process has a clock of its own, a little fast or slow. While it is frozen, its timers and its messages wait. */
export class Process implements Clock {
  alive = true;
  /** Dead, and its machine says so to whoever sends to it. */
  refuses = false;
  frozenUntil = 0;
  /** What resets each of its connections. */
  readonly connections = new Set<() => void>();
  readonly name: string;
  private readonly clock: FakeClock;
  private readonly rate: number;
  private readonly offset: number;

  constructor(name: string, network: Network) {
    this.name = name;
    this.clock = network.clock;
    this.rate = 0.995 + network.random(0.01);
    this.offset = network.random(1e6);
  }

  /** For `silentMs` its peers hear nothing, as when the whole machine has gone. Then its connections are reset. */
  kill(silentMs = 0) {
    this.alive = false;
    this.clock.after(silentMs, () => {
      this.refuses = true;
      for (const reset of this.connections) reset();
    });
  }

  now() {
    return this.offset + this.clock.now() * this.rate;
  }

  date() {
    return this.now();
  }

  after(ms: number, task: () => void) {
    let cancelled = false;
    const cancel = this.clock.after(ms / this.rate + 0.001, () => this.run(() => cancelled || task()));
    return () => {
      cancelled = true;
      cancel();
    };
  }

  inBackground(ms: number, task: () => void) {
    this.after(ms, task);
  }

  soon(task: () => void) {
    this.after(0, task);
  }

  run(task: () => void) {
    const { clock } = this;
    if (!this.alive) return;
    if (clock.now() < this.frozenUntil) clock.after(this.frozenUntil - clock.now() + 0.001, () => this.run(task));
    else task();
  }
}
