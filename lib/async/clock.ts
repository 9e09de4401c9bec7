/** Time and timers, as a parameter, so that a whole fleet can run on a fake clock. */
export interface Clock {
  /** Monotonic. */
  now(): number;
  /** The wall clock, which keeps running while a Lambda is frozen. */
  date(): number;
  /** How long the process has had nothing to do. Absent if work takes no time on this clock. */
  idleMs?(): number;
  /** Runs `task` once, `ms` from now. Returns a function that cancels it. */
  after(ms: number, task: () => void): () => void;
  /** Like `after`, for a task that the process need not stay alive for. */
  inBackground(ms: number, task: () => void): void;
  /** Runs `task` at the end of this turn of the event loop. */
  soon(task: () => void): void;
}

export const systemClock: Clock = {
  now: (): number => performance.now(),
  idleMs: (): number => performance.nodeTiming.idleTime,
  date: (): number => Date.now(),
  after(ms: number, task: () => void): () => void {
    const timer = setTimeout(task, ms);
    return () => clearTimeout(timer);
  },
  inBackground: (ms, task): void => void setTimeout(task, ms).unref(),
  soon: (task): void => void setImmediate(task),
};

/** How long the process has had work to do. Only the difference of two readings means anything. */
export function busyMs(clock: Clock): number {
  return clock.idleMs ? clock.now() - clock.idleMs() : 0;
}

export function sleep(clock: Clock, ms: number): Promise<void> {
  return new Promise((resolve) => clock.after(ms, resolve));
}

/** Resolves to the result of `work`, or to undefined if that takes longer than `ms`. */
export function within<T>(clock: Clock, ms: number, work: Promise<T>): Promise<T | undefined> {
  let cancel: (() => void) | undefined;
  const deadline = new Promise<undefined>((resolve) => {
    cancel = clock.after(ms, () => resolve(undefined));
  });
  return Promise.race([work, deadline]).finally(cancel);
}

/** Runs `task` again and again, pausing `ms` before each run. It must not throw. Returns a function that stops it. */
export function every(clock: Clock, ms: number, task: () => void | Promise<void>): () => void {
  let stopped = false;
  const run = async (): Promise<void> => {
    await task();
    if (!stopped) cancel = clock.after(ms, run);
  };
  let cancel = clock.after(ms, run);
  return () => {
    stopped = true;
    cancel();
  };
}
