import { Cancellation, type Signal, throwIfCancelled } from '../../lib/async/cancellation.ts';
import type { Clock } from '../../lib/async/clock.ts';
import type { Blocks } from '../../lib/blocks/blocks.ts';
import { type Piece, Trouble } from '../../lib/blocks/contents.ts';
import { type BlockSource, BRIDGED_BYTES, stripeAt, toPages } from '../../lib/blocks/layout.ts';
import type { Load, Source, Supply } from '../../lib/blocks/load.ts';
import { Loads } from '../../lib/blocks/loads.ts';
import { gapsIn, runsOf } from '../../lib/blocks/runs.ts';
import type { Peer } from '../../lib/fleet/peer.ts';
import { KiB, NO_BYTES } from '../../lib/memory/bytes.ts';
import type { Span } from '../../lib/s3/range.ts';
import type { Guesses } from '../prefetch/guesses.ts';
import type { BodyReader } from './body-reader.ts';
import type { FromDisk } from './from-disk.ts';
import { fromNode } from './from-node.ts';
import type { FromStore } from './from-store.ts';

export interface LoaderParts {
  blocks: Blocks;
  disk: FromDisk | undefined;
  owner: Source;
  store: FromStore;
  guesses: Guesses;
  belongsHere(name: string, stripe: number): boolean;
}

/**
 * Each load has a connection, whose buffers no budget counts. So their number follows the budget for bytes in flight.
 * Beyond it, or beyond half of it when no memory is spare, none is opened before there is room for its bytes.
 */
const MAX_OPEN = { least: 64, most: 256, bytesForEach: 640 * KiB };
const LOAD_PATIENCE_MS = 30_000;

const ALREADY_FROM_STORE: Source = { kind: 'store', supply: () => undefined };

/** Gets a node's blocks. It looks in memory, on the disk, at another node and in the store, in that order. */
export class Loader {
  readonly blocks: Blocks;
  readonly guesses: Guesses;
  private readonly loads: Loads;
  private readonly maxOpen: number;
  private readonly cached: Source[];

  constructor(
    private readonly parts: LoaderParts,
    private readonly clock: Clock,
  ) {
    const { blocks, disk } = parts;
    this.blocks = blocks;
    this.guesses = parts.guesses;
    this.loads = new Loads(blocks, clock);
    this.maxOpen = Math.min(MAX_OPEN.most, Math.max(MAX_OPEN.least, blocks.room.capacity / MAX_OPEN.bytesForEach));
    this.cached = disk ? [disk] : [];
  }

  /** Whether readers have a use for all the memory and connections that can be spared. */
  get isBusy(): boolean {
    return this.blocks.room.spare === 0 || this.loads.size >= this.maxOpen / 2;
  }

  /** The missing pages of a span that are not on their way either. */
  unclaimedIn(of: BlockSource, span: Span): Span[] {
    const coming = runsOf(this.loads.of(of).map((load) => load.coming));
    return this.missingIn(of, span).flatMap((gap) => gapsIn(gap, coming));
  }

  /** The pages of a span that are neither in memory nor on the disk. */
  missingIn(of: BlockSource, span: Span): Span[] {
    return gapsIn(toPages(of, span), this.blocks.runsIn(of, span));
  }

  /** The bytes of a span within one block, if they are in memory or on the disk. */
  readCached(of: BlockSource, span: Span, signal?: Signal): Promise<Piece | Trouble> {
    return this.loads.read(of, span, this.cached, signal);
  }

  /** The same, or if they are on their way from the store. Nothing new is fetched, and they are not kept here. */
  async handOver(of: BlockSource, span: Span, signal?: Signal): Promise<Piece | Trouble> {
    const piece = await this.loads.read(of, span, [...this.cached, ALREADY_FROM_STORE], signal);
    this.blocks.dropIn(of, span);
    return piece;
  }

  /** Brings one block or page here from a node that has it, unless it is here already. */
  async takeOver(of: BlockSource, unit: Span, node: Peer, rank?: number): Promise<void> {
    const piece = await this.loads.read(of, unit, [fromNode(this.blocks.room, node, rank)], undefined);
    if (!(piece instanceof Trouble)) piece.data = NO_BYTES;
  }

  /** The bytes of a span within one block. If they have to be fetched, so is what is missing up to `aheadEnd`. */
  async read(of: BlockSource, span: Span, aheadEnd: number, signal?: Signal): Promise<Piece | Trouble> {
    throwIfCancelled(signal);
    // Before any load from the store is joined: after a write, only a pin's records on the disk hold the content.
    const onDisk = this.parts.disk?.recordAt(of, span.start) && (await this.readCached(of, span, signal));
    if (onDisk && !(onDisk instanceof Trouble)) return onDisk;
    this.claim(of, { start: span.start, end: this.isShort ? span.end : aheadEnd });
    for (;;) {
      const piece = await this.loads.read(of, span, [...this.cached, ...this.fetchers], signal, aheadEnd);
      if (!(piece instanceof Trouble && piece.reason === 'changed')) return piece;
      // A response that began before the overwrite still holds the old content.
      if (!this.loads.of(of).some((older) => older.goOnTo(span))) return piece;
    }
  }

  /** Starts to fetch what is missing of a span, and resolves when the store has begun to answer. */
  async prepare(of: BlockSource, span: Span, signal?: Signal): Promise<Trouble | undefined> {
    throwIfCancelled(signal);
    const loads = this.isShort ? [] : this.claim(of, span);
    return (await Promise.all(loads.map((load) => load.opened(signal)))).find((it) => it instanceof Trouble);
  }

  /** Fetches what is missing of a span with memory that is spare, for nobody. Resolves to whether all of it came. */
  async load(of: BlockSource, span: Span): Promise<boolean> {
    const late = new Cancellation();
    const stopTimer = this.clock.after(LOAD_PATIENCE_MS, () => late.cancel());
    const arrivals = this.claim(of, span).map(async (load) => {
      const last = Math.min(span.end, load.claimed) - 1;
      await load.reach(last, 'spare', late).catch(() => {});
      return load.next > last;
    });
    return (await Promise.all(arrivals).finally(stopTimer)).every(Boolean);
  }

  /**
   * Takes over the response that brought an object's head, and keeps its bytes up to `claimEnd`. The rest stays open
   * until the download that it began for ends. False if too many are open.
   */
  adopt(of: BlockSource, body: BodyReader, sent: Span, claimEnd: number, maySplit: boolean): boolean {
    const { store, belongsHere } = this.parts;
    if (this.loads.size >= this.maxOpen) return false;
    const supply = store.supplyFrom(of, sent, Promise.resolve(body));
    const read = async (unit: Span): ReturnType<Supply['read']> => {
      const piece = await supply.read(unit);
      if (piece && !(piece instanceof Trouble))
        piece.isPassing = !belongsHere(of.name, stripeAt(unit.start, of.blockSize));
      return piece;
    };
    // It reads nothing yet, or the first blocks could be evicted before their reader has pinned them.
    this.loads.add(of, store, { ...supply, read, maySplit }).claimed = Math.min(claimEnd, sent.end);
    return true;
  }

  close(): void {
    this.loads.close();
  }

  private get isShort(): boolean {
    return this.loads.size >= this.maxOpen / (this.blocks.room.spare > 0 ? 1 : 2);
  }

  private get fetchers(): Source[] {
    const { owner, store } = this.parts;
    return [owner, this.isShort ? store.sparingly : store];
  }

  private claim(of: BlockSource, span: Span): Load[] {
    const { fetchers } = this;
    return runsOf(this.missingIn(of, span), BRIDGED_BYTES).flatMap((run) => this.loads.claim(of, run, fetchers));
  }
}
