import type { CacheClock } from '../../lib/cache/index.ts';

/** Synchronous, so that a test can stop between any two of the cache's timers. */
export class ManualClock implements CacheClock {
  #now = 0;
  readonly #tasks = new Set<{ at: number; run: () => void }>();
  tasksRun = 0;

  get pending() {
    return this.#tasks.size;
  }

  now() {
    return this.#now;
  }

  after(ms: number, run: () => void) {
    const task = { at: this.#now + ms, run };
    this.#tasks.add(task);
    return () => void this.#tasks.delete(task);
  }

  /** Time passes and no timer runs, as in a frozen process. */
  skip(ms: number) {
    this.#now += ms;
  }

  runOne(until = this.#now) {
    const task = [...this.#tasks].filter(({ at }) => at <= until).sort((a, b) => a.at - b.at)[0];
    if (!task) return false;
    this.#tasks.delete(task);
    this.#now = Math.max(this.#now, task.at);
    this.tasksRun++;
    task.run();
    return true;
  }

  advance(ms: number) {
    const end = this.#now + ms;
    while (this.runOne(end));
    this.#now = end;
  }
}
