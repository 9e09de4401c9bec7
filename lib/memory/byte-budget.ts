import type { Signal } from '../async/cancellation.ts';
import type { Clock } from '../async/clock.ts';

interface Waiter {
  bytes: number;
  grant(): void;
}

/** Bounds the bytes that many tasks hold at once. Those who must wait are served in order. */
export class ByteBudget {
  used = 0;
  private readonly waiters = new Set<Waiter>();

  /** Bytes taken from this budget are also taken from `whole`, if that is given. */
  constructor(
    public capacity: number,
    private readonly clock: Clock,
    private readonly whole?: ByteBudget,
  ) {}

  /** A smaller budget within this one. Its bytes count against both. */
  part(share: number): this {
    const Budget = this.constructor as new (...given: ConstructorParameters<typeof ByteBudget>) => this;
    return share === 1 ? this : new Budget(this.capacity * share, this.clock, this);
  }

  /** What `takeSpare` would grant now. */
  get spare(): number {
    const own = this.waiters.size > 0 ? 0 : Math.max(0, this.capacity / 2 - this.used);
    return Math.min(own, this.whole?.spare ?? own);
  }

  /** Takes bytes that the caller could do without, and only if half of the budget stays free. */
  takeSpare(bytes: number): boolean {
    return bytes <= this.spare && this.tryTake(bytes);
  }

  tryTake(bytes: number): boolean {
    if (this.waiters.size > 0 || !this.fits(bytes) || this.whole?.tryTake(bytes) === false) return false;
    this.used += bytes;
    return true;
  }

  /** Accounts for bytes that exist already, whether they fit or not. */
  charge(bytes: number): void {
    this.used += bytes;
    this.whole?.charge(bytes);
  }

  /** Resolves to false, with nothing taken, if the bytes did not come free in time or are no longer wanted. */
  async take(bytes: number, patienceMs: number, signal?: Signal): Promise<boolean> {
    if (signal?.cancelled) return false;
    if (this.tryTake(bytes)) return true;
    if (!(await this.waitFor(bytes, patienceMs, signal))) return false;
    if (!this.whole || (await this.whole.take(bytes, patienceMs, signal))) return true;
    this.free(bytes);
    return false;
  }

  giveBack(bytes: number): void {
    this.whole?.giveBack(bytes);
    this.free(bytes);
  }

  private waitFor(bytes: number, patienceMs: number, signal: Signal | undefined): Promise<boolean> {
    return new Promise((resolve) => {
      const settle = (granted: boolean): void => {
        this.waiters.delete(waiter);
        stopTimer();
        stopListening?.();
        resolve(granted);
      };
      const giveUp = (): void => {
        settle(false);
        this.serveWaiters();
      };
      const waiter: Waiter = { bytes, grant: (): void => settle(true) };
      const stopTimer = this.clock.after(patienceMs, giveUp);
      const stopListening = signal?.onCancel(giveUp);
      this.waiters.add(waiter);
      this.serveWaiters();
    });
  }

  private free(bytes: number): void {
    this.used -= bytes;
    this.serveWaiters();
  }

  /** A task larger than the whole budget fits when nothing else runs, or it would wait for ever. */
  private fits(bytes: number): boolean {
    return this.used === 0 || this.used + bytes <= this.capacity;
  }

  private serveWaiters(): void {
    for (const waiter of this.waiters) {
      if (!this.fits(waiter.bytes)) return;
      this.used += waiter.bytes;
      waiter.grant();
    }
  }
}
