// A light replacement for AbortSignal, which would cost every hit a few microseconds.

export class Cancelled extends Error {
  constructor() {
    super('Nobody is waiting for this any more');
  }
}

export interface Signal {
  readonly cancelled: boolean;
  /** Calls the listener on cancellation, or at once if already cancelled. Returns a function that removes it. */
  onCancel(listener: () => void): () => void;
}

export class Cancellation implements Signal {
  cancelled = false;
  private listeners: Set<() => void> | undefined;

  onCancel(listener: () => void): () => void {
    if (this.cancelled) listener();
    else {
      this.listeners ??= new Set();
      this.listeners.add(listener);
    }
    return () => void this.listeners?.delete(listener);
  }

  cancel(): void {
    if (this.cancelled) return;
    this.cancelled = true;
    for (const listener of this.listeners ?? []) listener();
    this.listeners = undefined;
  }
}

/** For work that several callers wait for. It is cancelled when the last of them gives up. */
export class SharedInterest extends Cancellation {
  waiting = 0;

  /** Rejects with Cancelled as soon as this one waiter gives up. */
  async wait<T>(work: Promise<T>, signal: Signal | undefined): Promise<T> {
    this.waiting++;
    try {
      return await orCancelled(work, signal);
    } finally {
      if (--this.waiting === 0 && signal?.cancelled) this.cancel();
    }
  }
}

export function either(a: Signal, b: Signal | undefined): Signal {
  if (!b) return a;
  return {
    get cancelled(): boolean {
      return a.cancelled || b.cancelled;
    },
    onCancel(listener: () => void): () => void {
      const stops = [a.onCancel(listener), b.onCancel(listener)];
      return () => {
        for (const stop of stops) stop();
      };
    },
  };
}

export function orCancelled<T>(work: Promise<T>, signal: Signal | undefined): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const stopListening = signal.onCancel(() => reject(new Cancelled()));
    void work.then(resolve, reject).then(stopListening);
  });
}

export function throwIfCancelled(signal: Signal | undefined): void {
  if (signal?.cancelled) throw new Cancelled();
}
