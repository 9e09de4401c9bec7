import { setImmediate } from 'node:timers/promises';
import type { Clock } from '../lib/async/clock.ts';

interface Timer {
  at: number;
  /** Timers of one time run in the order in which they were set. */
  serial: number;
  task: (() => void) | undefined;
}

/** Virtual time. Timers run in order, and the promises that one resolves settle before the next runs. */
export class FakeClock implements Clock {
  private time = 0;
  private serial = 0;
  /** A binary heap, with the next timer first. */
  private readonly timers: Timer[] = [];

  now(): number {
    return this.time;
  }

  after(ms: number, task: () => void): () => void {
    const timer: Timer = { at: this.time + Math.max(0, ms), serial: this.serial++, task };
    this.place(timer, this.timers.length);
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
    while ((this.timers[0]?.at ?? Infinity) <= end) await this.runNext();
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

  private runNext(): Promise<void> | undefined {
    const { at, task } = this.takeNext();
    if (!task) return undefined;
    this.time = at;
    task();
    return setImmediate();
  }

  /** Moves the gap at the top down to a leaf, and fills it with the last timer. */
  private takeNext(): Timer {
    const { timers } = this;
    const next = timers[0] as Timer;
    const last = timers.pop() as Timer;
    let gap = 0;
    for (let child = 1; child < timers.length; child = 2 * gap + 1) {
      if (child + 1 < timers.length && isBefore(timers[child + 1] as Timer, timers[child] as Timer)) child++;
      timers[gap] = timers[child] as Timer;
      gap = child;
    }
    if (last !== next) this.place(last, gap);
    return next;
  }

  /** Puts the timer in the gap, or as far above it as it belongs. */
  private place(timer: Timer, gap: number): void {
    const { timers } = this;
    for (let parent = (gap - 1) >> 1; gap > 0 && isBefore(timer, timers[parent] as Timer); parent = (gap - 1) >> 1) {
      timers[gap] = timers[parent] as Timer;
      gap = parent;
    }
    timers[gap] = timer;
  }
}

function isBefore(a: Timer, b: Timer): boolean {
  return a.at < b.at || (a.at === b.at && a.serial < b.serial);
}
