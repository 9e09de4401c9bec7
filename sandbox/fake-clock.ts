import { setImmediate } from 'node:timers/promises';
import type { Clock } from '../lib/async/clock.ts';

interface Timer {
  at: number;
  task: (() => void) | undefined;
}

/** Virtual time. Timers run in order, and the promises that one resolves settle before the next runs. */
export class FakeClock implements Clock {
  private time = 0;
  /** Latest first, so that the next timer is popped off the end. */
  private readonly timers: Timer[] = [];

  now(): number {
    return this.time;
  }

  after(ms: number, task: () => void): () => void {
    const timer: Timer = { at: this.time + Math.max(0, ms), task };
    this.timers.splice(this.timers.findLastIndex((other) => other.at > timer.at) + 1, 0, timer);
    return () => {
      timer.task = undefined;
    };
  }

  date(): number {
    return this.time;
  }

  inBackground(ms: number, task: () => void): void {
    this.after(ms, task);
  }

  soon(task: () => void): void {
    this.after(0, task);
  }

  async advance(ms: number): Promise<void> {
    const end = this.time + ms;
    await setImmediate();
    while ((this.timers.at(-1)?.at ?? Infinity) <= end) await this.runNext();
    this.time = end;
  }

  /** Lets time pass until `work` settles. */
  async run<T>(work: Promise<T>): Promise<T> {
    let settled = false;
    const done = (): void => {
      settled = true;
    };
    work.then(done, done);
    await setImmediate();
    while (!settled) {
      if (this.timers.length === 0) throw new Error('The work waits for something other than a timer.');
      await this.runNext();
    }
    return work;
  }

  private async runNext(): Promise<void> {
    const timer = this.timers.pop();
    if (!timer?.task) return;
    this.time = timer.at;
    timer.task();
    await setImmediate();
  }
}
