/** Monotonic time and timers, as a parameter, so that the consistency rules can run on a fake clock. */
export interface Clock {
  now(): number;
  /** Runs `task` once, `ms` from now. Returns a function that cancels it. */
  after(ms: number, task: () => void): () => void;
}

export const systemClock: Clock = {
  now: (): number => performance.now(),
  after(ms: number, task: () => void): () => void {
    const timer = setTimeout(task, ms);
    return () => clearTimeout(timer);
  },
};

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
