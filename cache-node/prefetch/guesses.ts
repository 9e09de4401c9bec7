import type { Clock } from '../../lib/async/clock.ts';
import { bytesIn, gapsIn } from '../../lib/blocks/runs.ts';
import type { GuessKind } from '../../lib/fleet/peer.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import type { Span } from '../../lib/s3/range.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';

/** Bytes that were fetched on a guess, and that nobody has read yet. */
interface Guess {
  kind: GuessKind;
  name: string;
  unread: Span[];
  madeAt: number;
}

/** What is still unread after this long counts as wasted. When room for guesses runs out, the shorter time applies. */
const PATIENCE_MS = { usual: 20_000, whenFull: 2000 };
/** Besides what is free, guesses may take this much. New entries get about as much, so a guess stays until it is read. */
const SHARE_OF_CACHE = 1 / 12;
/** A kind of guess pauses once it has wasted this much more than it has used. It can save up as much. */
const MAX_DEBT_BYTES = 32 * MiB;
const PAUSE_MS = 30_000;
/** A request costs as much as this many bytes. */
const MIN_GUESS_BYTES = 64 * KiB;
const ALL: Span = { start: 0, end: Infinity };

/** Keeps account of a node's guesses: it bounds them, counts what is used and wasted, and pauses a wasteful kind. */
export class Guesses {
  /** Oldest first. */
  private readonly open = new Set<Guess>();
  private readonly byName = new Map<string, Set<Guess>>();
  private openBytes = 0;
  private readonly debts = new Map<GuessKind, number>();
  private readonly pausedUntil = new Map<GuessKind, number>();
  private stopTimer: (() => void) | undefined;
  private readonly maxOpenBytes: () => number;
  private readonly metrics: Metrics;
  private readonly clock: Clock;

  constructor(cacheBytes: () => number, usedBytes: () => number, metrics: Metrics, clock: Clock) {
    this.maxOpenBytes = (): number => cacheBytes() * SHARE_OF_CACHE + Math.max(0, cacheBytes() - usedBytes());
    this.metrics = metrics;
    this.clock = clock;
  }

  /** Enters a guess, unless there are too many or its kind is paused. */
  add(kind: GuessKind, name: string, unread: Span[]): boolean {
    const guess = { kind, name, unread, madeAt: this.clock.now() };
    const isFull = (): boolean => this.openBytes + costOf(guess) > this.maxOpenBytes();
    this.writeOff(PATIENCE_MS.whenFull, isFull);
    if (isFull() || guess.madeAt < (this.pausedUntil.get(kind) ?? -Infinity)) return false;
    this.open.add(guess);
    this.byName.set(name, (this.byName.get(name) ?? new Set<Guess>()).add(guess));
    this.openBytes += costOf(guess);
    this.metrics.count('cache.prefetch_bytes', bytesIn(ALL, unread), 'guessed');
    this.watch();
    return true;
  }

  has(name: string): boolean {
    return this.open.size > 0 && this.byName.has(name);
  }

  /** Notes that a client has read these bytes. */
  use(name: string, span: Span = ALL): void {
    if (this.open.size === 0) return;
    for (const guess of this.byName.get(name) ?? []) {
      const bytes = bytesIn(span, guess.unread);
      if (bytes > 0)
        this.settle(
          guess,
          guess.unread.flatMap((run) => gapsIn(run, [span])),
          'used',
        );
    }
  }

  close(): void {
    this.stopTimer?.();
  }

  private watch(): void {
    if (this.open.size === 0) return;
    this.stopTimer ??= this.clock.after(PATIENCE_MS.whenFull, () => {
      this.stopTimer = undefined;
      this.writeOff(PATIENCE_MS.usual, () => true);
      this.watch();
    });
  }

  private writeOff(ageMs: number, goesOn: () => boolean): void {
    for (const guess of this.open) {
      if (guess.madeAt > this.clock.now() - ageMs || !goesOn()) return;
      this.settle(guess, [], 'wasted');
    }
  }

  private settle(guess: Guess, unread: Span[], outcome: 'used' | 'wasted'): void {
    const [costBefore, bytesBefore] = [costOf(guess), bytesIn(ALL, guess.unread)];
    guess.unread = unread;
    const cost = costBefore - costOf(guess);
    this.openBytes -= cost;
    this.changeDebt(guess.kind, outcome === 'used' ? -cost : cost);
    if (outcome === 'wasted') this.metrics.vitals.mark();
    this.metrics.count('cache.prefetch_bytes', bytesBefore - bytesIn(ALL, unread), outcome);
    if (unread.length > 0) return;
    this.open.delete(guess);
    const others = this.byName.get(guess.name);
    if (others?.delete(guess) && others.size === 0) this.byName.delete(guess.name);
  }

  private changeDebt(kind: GuessKind, change: number): void {
    const debt = Math.max(-MAX_DEBT_BYTES, (this.debts.get(kind) ?? 0) + change);
    this.debts.set(kind, debt > MAX_DEBT_BYTES ? 0 : debt);
    if (debt > MAX_DEBT_BYTES) this.pausedUntil.set(kind, this.clock.now() + PAUSE_MS);
  }
}

function costOf({ unread }: Guess): number {
  return unread.length === 0 ? 0 : Math.max(MIN_GUESS_BYTES, bytesIn(ALL, unread));
}
