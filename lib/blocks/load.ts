import { Cancellation, orCancelled, type Signal } from '../async/cancellation.ts';
import { type Clock, every } from '../async/clock.ts';
import type { ByteBudget } from '../memory/byte-budget.ts';
import { MiB, NO_BYTES } from '../memory/bytes.ts';
import { lengthOf, overlap, type Span } from '../s3/range.ts';
import type { Blocks } from './blocks.ts';
import { type Piece, Trouble } from './contents.ts';
import { type BlockSource, pageAt, toPages, unitAt } from './layout.ts';
import type { Pin } from './pin.ts';

/** A place that has blocks: a disk, another process or the store. */
export interface Source {
  readonly kind: 'disk' | 'node' | 'store';
  /** Begins to get as much of the run as it has, from its first byte on. Undefined if it lacks that byte. */
  supply(of: BlockSource, run: Span): Supply | undefined;
}

/** Bytes that are on their way from a source. Neither promise rejects. */
export interface Supply extends Span {
  /** The budget that each block counts against until it is cached. */
  room: ByteBudget;
  /** Resolves when the source has begun to answer. */
  opened?: Promise<Trouble | undefined>;
  /** Called for each block in turn. Undefined if the source lacks it after all, so that the next should be asked. */
  read(unit: Span): Promise<Piece | Trouble | undefined>;
  close?(): void;
  /** Whether its further bytes may be asked for anew, if this connection turns out to be slow. */
  maySplit?: boolean;
}

/** What memory may be taken for some bytes: only what is spare, what is left of the budget, or any. */
export type Need = 'spare' | 'budget' | 'any';

/** How long a reader waits for memory. After that, it is better off going to the store. */
const ROOM_PATIENCE_MS = 2000;
/** A load ends if for this long no reader has asked for it, waited for it or pinned its bytes. */
const CHECK_MS = 250;
/** S3 gives a connection less than half of this. */
const FAST_BYTES_PER_MS = 200_000;
const MIN_SPLIT_BYTES = 16 * MiB;
/** A distant store sends about this much in the time that a new request takes. */
const MAX_GUESSED_BEFORE = 2 * MiB;

/**
 * Moves a supply into the cache, block by block, for all the readers that want it. It reads only as far as they have
 * claimed, and ahead of them only while there is memory to spare. The rest waits in the supply, and costs nothing.
 */
export class Load {
  /** The first byte that has not arrived, and the first that nobody has claimed. */
  next: number;
  claimed: number;
  fetched = false;
  /** How it failed. `lacking`: its source lacks the bytes. `stale`: it was left unread, and may have been closed. */
  failure: Trouble | 'lacking' | 'stale' | undefined;
  /** A reader waits for the bytes before this. */
  private urgent: { end: number; need: Need } = { end: 0, need: 'spare' };
  /** How long the process has had nothing better to do than wait for its source. */
  private waitedMs = 0;
  private readonly waiters = new Set<() => void>();
  /** At first true, so that what the store is sending anyway is kept even if no reader comes for it. */
  private wasAskedFor = true;
  private isReading = false;
  private isGuess = false;
  private split: 'not yet' | 'done' | 'never';
  /** The pins of the downloads that it began for. Its unclaimed bytes stay open for these alone. */
  private beganFor: Pin[] | undefined;
  private hasIdled = false;
  private readonly ended = new Cancellation();

  constructor(
    readonly of: BlockSource,
    readonly source: Source,
    readonly supply: Supply,
    private readonly blocks: Blocks,
    private readonly clock: Clock,
  ) {
    this.next = this.claimed = supply.start;
    this.split = supply.maySplit ? 'not yet' : 'never';
    this.onEnd(every(clock, CHECK_MS, () => this.check()));
    void supply.opened?.then((trouble) => trouble && this.end(trouble));
  }

  onEnd(listener: () => void): void {
    this.ended.onCancel(listener);
  }

  /**
   * Whether the bytes after its claims should come from this supply. If its connection is what the reader waits for,
   * further connections are worth the few MiB that the source has already sent beyond the claims.
   */
  get goesOn(): boolean {
    const { start, end } = this.supply;
    const isSlow = this.isReading && this.next - start < this.waitedMs * FAST_BYTES_PER_MS;
    if (this.split === 'not yet' && isSlow && end - this.claimed >= MIN_SPLIT_BYTES) this.split = 'done';
    return this.claimed < end && this.split !== 'done';
  }

  /** The whole pages that are claimed and have not arrived. */
  get coming(): Span {
    const { of, next, claimed } = this;
    const first = pageAt(of, next);
    return {
      start: first.start < next ? first.end : next,
      end: claimed < of.content.size ? pageAt(of, claimed).start : claimed,
    };
  }

  /** Whether a reader would get this byte sooner from a request of its own, since only a guess wants those before it. */
  isSlowFor(offset: number): boolean {
    return this.isGuess && offset - this.next > MAX_GUESSED_BEFORE;
  }

  /** If the download that it began for wants this span, makes it the source of that and of all that follows. */
  goOnTo(span: Span): boolean {
    const isWanted = this.beganFor?.some((pin) => overlap(pin, span) > 0) ?? false;
    if (!isWanted || this.next > span.start || this.supply.end < span.end) return false;
    this.split = 'never';
    this.claim(toPages(this.of, span).end);
    return true;
  }

  claim(end: number): void {
    this.wasAskedFor = true;
    if (Math.max(end, this.claimed) < this.supply.end) this.beganFor ??= this.blocks.pinsOf(this.of);
    this.claimed = Math.max(this.claimed, Math.min(end, this.supply.end));
    void this.read();
  }

  /** Resolves when the source has begun to answer. */
  async opened(signal: Signal | undefined): Promise<Trouble | undefined> {
    const waiter = (): void => {};
    this.waiters.add(waiter);
    return orCancelled(Promise.resolve(this.supply.opened), signal).finally(() => this.waiters.delete(waiter));
  }

  /** Resolves when the byte at `offset` has arrived, or the load has failed. */
  async reach(offset: number, need: Need, signal: Signal | undefined): Promise<void> {
    this.isGuess ||= need === 'spare';
    if (need !== 'spare' && offset >= this.urgent.end) this.urgent = { end: offset + 1, need };
    let waiter!: () => void;
    const reached = new Promise<void>((resolve) => {
      waiter = (): void => void ((this.next > offset || this.ended.cancelled) && resolve());
    });
    this.waiters.add(waiter);
    this.claim(offset + 1);
    await orCancelled(reached, signal).finally(() => this.waiters.delete(waiter));
  }

  end(failure?: Load['failure']): void {
    if (this.ended.cancelled) return;
    this.failure = failure;
    this.ended.cancel();
    this.supply.close?.();
    for (const waiter of this.waiters) waiter();
  }

  private get idleMs(): number {
    return this.clock.idleMs?.() ?? this.clock.now();
  }

  private async read(): Promise<void> {
    if (this.isReading) return;
    this.isReading = true;
    const { room, opened } = this.supply;
    // A store that hangs takes no room.
    if (opened) await opened;
    while (!this.ended.cancelled && this.next < this.claimed) {
      const unit = unitAt(this.of, { start: this.next, end: this.supply.end });
      if (!room.takeSpare(lengthOf(unit))) {
        if (unit.start >= this.urgent.end) break;
        if (this.urgent.need === 'any') room.charge(lengthOf(unit));
        else if (!(await room.take(lengthOf(unit), ROOM_PATIENCE_MS, this.ended))) return this.end(new Trouble('busy'));
      }
      const began = this.idleMs;
      const piece = await this.supply.read(unit);
      this.waitedMs += this.idleMs - began;
      await this.keep(unit, piece);
      room.giveBack(lengthOf(unit));
    }
    this.isReading = false;
  }

  /** Resolves when a disk has taken the block, so that a fast store cannot outrun a healthy disk. */
  private keep(unit: Span, piece: Piece | Trouble | undefined): Promise<void> | void {
    if (!piece) return this.end('lacking');
    if (piece instanceof Trouble) return this.end(this.hasIdled ? 'stale' : piece);
    const written = this.blocks.put(this.of, unit, piece);
    piece.data = NO_BYTES;
    this.fetched ||= piece.fetched;
    this.next = unit.end;
    if (this.next === this.supply.end) this.end();
    else for (const waiter of this.waiters) waiter();
    return written;
  }

  private check(): void {
    const needs = (pin: Pin): boolean => overlap(pin, this.coming) > 0 || (this.beganFor?.includes(pin) ?? false);
    if (!this.wasAskedFor && this.waiters.size === 0 && !this.blocks.pinsOf(this.of).some(needs)) this.end('stale');
    this.wasAskedFor = this.waiters.size > 0;
    this.hasIdled ||= !this.isReading;
    void this.read();
  }
}
