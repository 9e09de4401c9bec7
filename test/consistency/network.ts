// Processes and messages on a fake clock, with every accident drawn from one seed.
import type { Clock } from '../../lib/async/clock.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';

export const LEASE_MS = 3000;

const LOSS_RATE = 0.005;
const LONG_DELAY_RATE = 0.02;

export class Network {
  readonly clock = new FakeClock();
  /** `from>to`, for each direction that is cut. */
  readonly cuts = new Set<string>();
  calm = false;
  private state: number;

  constructor(seed: number) {
    this.state = Math.imul(seed, 0x9e3779b1) | 1;
  }

  /** Xorshift, from 0 up to `limit`. */
  random(limit = 1) {
    this.state ^= this.state << 13;
    this.state ^= this.state >>> 17;
    this.state ^= this.state << 5;
    return ((this.state >>> 0) / 2 ** 32) * limit;
  }

  pick<T>(items: readonly T[]) {
    return items[Math.floor(this.random(items.length))] as T;
  }

  send(from: Process, to: Process, arrive: () => void) {
    if (!from.alive || this.cuts.has(`${from.name}>${to.name}`) || (!this.calm && this.random() < LOSS_RATE)) return;
    const delay =
      !this.calm && this.random() < LONG_DELAY_RATE ? this.random(3 * LEASE_MS) : this.random(LEASE_MS / 100);
    this.clock.after(delay, () => to.run(arrive));
  }

  /** A request and its reply. Either may be lost, and the request may be carried out long after the caller gave up. */
  call<T>(
    from: Process,
    to: Process | undefined,
    deadlineMs: number,
    timedOut: () => Error,
    work: () => T | Promise<T>,
  ) {
    return new Promise<T>((resolve, reject) => {
      const cancel = from.after(deadlineMs, () => reject(timedOut()));
      if (!to) return;
      this.send(from, to, async () => {
        const result = await work();
        this.send(to, from, () => {
          cancel();
          resolve(result);
        });
      });
    });
  }
}

/** A process has a clock of its own, a little fast or slow. While it is frozen, its timers and its messages wait. */
export class Process implements Clock {
  alive = true;
  frozenUntil = 0;
  readonly name: string;
  readonly startedAt: number;
  private readonly network: Network;
  private readonly rate: number;
  private readonly offset: number;

  constructor(name: string, network: Network) {
    this.name = name;
    this.network = network;
    this.startedAt = network.clock.now();
    this.rate = 0.995 + network.random(0.01);
    this.offset = network.random(1e6);
  }

  now() {
    return this.offset + this.network.clock.now() * this.rate;
  }

  after(ms: number, task: () => void) {
    let cancelled = false;
    const cancel = this.network.clock.after(ms / this.rate + 0.001, () => this.run(() => cancelled || task()));
    return () => {
      cancelled = true;
      cancel();
    };
  }

  date() {
    return this.now();
  }

  inBackground(ms: number, task: () => void) {
    this.after(ms, task);
  }

  soon(task: () => void) {
    this.after(0, task);
  }

  run(task: () => void) {
    const { clock } = this.network;
    if (!this.alive) return;
    if (clock.now() < this.frozenUntil) clock.after(this.frozenUntil - clock.now() + 0.001, () => this.run(task));
    else task();
  }
}
