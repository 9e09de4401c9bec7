import type { DiskFaults } from './faults.ts';

/** Node's DNS look-ups share the thread pool with file reads. So leave one thread for them, and one for our writes. */
const MAX_RUNNING = Math.max(1, (Number(process.env.UV_THREADPOOL_SIZE) || 4) - 2);
/** Counted in ticks and not by the clock, so that our own freeze is not blamed on the disk. */
const PATIENCE_TICKS = 4;

interface Read<T> {
  work(): Promise<T | undefined>;
  resolve(result: T | undefined): void;
  askedAt: number;
}

/**
 * Runs a few reads at a time. If one takes too long, all reads give up until the disk has finished the running ones.
 */
export class ReadQueue<T> {
  isStalled = false;
  private waiting: Read<T>[] = [];
  private readonly running = new Set<Read<T>>();
  private ticks = 0;

  constructor(private readonly faults: DiskFaults) {}

  /** `work` must not reject. */
  run(work: Read<T>['work']): Promise<T | undefined> {
    return new Promise((resolve) => {
      const read = { work, resolve, askedAt: this.ticks };
      if (this.isStalled) resolve(undefined);
      else if (this.running.size < MAX_RUNNING) void this.start(read);
      else this.waiting.push(read);
    });
  }

  tick(): void {
    const [oldest] = this.running;
    if (++this.ticks <= (oldest?.askedAt ?? Infinity) + PATIENCE_TICKS || this.isStalled) return;
    this.isStalled = true;
    this.faults.report('stalled');
    for (const read of [...this.running, ...this.waiting.splice(0)]) read.resolve(undefined);
  }

  private async start(read: Read<T>): Promise<void> {
    this.running.add(read);
    read.resolve(await read.work());
    this.running.delete(read);
    if (this.running.size === 0) this.isStalled = false;
    const next = this.waiting.shift();
    if (next) void this.start(next);
  }
}
