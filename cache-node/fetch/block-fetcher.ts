import { Cancellation, orCancelled, type Signal, throwIfCancelled } from '../../lib/async/cancellation.ts';
import { every } from '../../lib/async/clock.ts';
import type { Blocks } from '../../lib/blocks/blocks.ts';
import {
  align,
  type BlockSource,
  blockAt,
  blockKey,
  cut,
  READ_AHEAD_BLOCKS,
  sliceBlock,
  stripeEnd,
} from '../../lib/blocks/layout.ts';
import type { BlocksReply, BlocksRequest } from '../../lib/fleet/peer.ts';
import type { ByteBudget } from '../../lib/memory/byte-budget.ts';
import { type Bytes, NO_BYTES } from '../../lib/memory/bytes.ts';
import { requestForSpan, verdictOn } from '../../lib/s3/content.ts';
import { joinAdjacent, lengthOf, type Span } from '../../lib/s3/range.ts';
import { splitName } from '../../lib/s3/target.ts';
import { UpstreamError } from '../../lib/s3/upstream/upstream.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import { PerStore } from '../../lib/settings/store.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { type DiskBlocks, ROOM_PATIENCE_MS } from './disk-blocks.ts';
import type { Failures } from './failures.ts';
import type { OpenResponses } from './open-responses.ts';
import { PieceReader } from './piece-reader.ts';

type Trouble = Pick<BlocksReply, 'storeError'> & { status: Exclude<BlocksReply['status'], 'ok'> };

/** One block that is being fetched. Neither promise rejects. */
interface Fill {
  /** Resolves when the store's response begins, before any bytes have arrived. */
  accepted: Promise<PieceReader | Trouble>;
  data: Promise<Buffer | Trouble>;
  /** How many readers are waiting for any block of the same request to the store. */
  demand: { waiting: number };
}

/** How often a fetch checks that a reader still waits for it, or pins its object. If none does, it is cancelled. */
const DEMAND_CHECK_MS = 250;

/** Fetches blocks, with one request for each run of missing ones. Concurrent readers share it. */
export class BlockFetcher {
  private readonly fills = new Map<string, Fill>();
  private readonly open: OpenResponses;
  private readonly blocks: Blocks;
  private readonly rooms: PerStore<ByteBudget>;
  private readonly onDisk: DiskBlocks | undefined;
  private readonly failures: Failures;
  private readonly context: Context;

  constructor(
    blocks: Blocks,
    onDisk: DiskBlocks | undefined,
    open: OpenResponses,
    failures: Failures,
    settings: Settings,
    context: Context,
  ) {
    this.rooms = new PerStore(settings, ({ share }) => blocks.room.part(share));
    this.onDisk = onDisk;
    this.failures = failures;
    this.blocks = blocks;
    this.context = context;
    this.open = open;
  }

  async answer(request: BlocksRequest, mayFetch: boolean, signal?: Signal): Promise<BlocksReply> {
    const { action } = request;
    const isElsewhere = action === 'send' && this.onDisk && !this.blocks.isInMemory(request, request);
    const pin = isElsewhere ? await this.onDisk?.load(request, request.start) : undefined;
    const cached = action === 'send' ? this.blocks.read(request, request) : undefined;
    pin?.release();
    if (cached) return { status: 'ok', missing: 0, data: cached };

    const missing = this.missingIn(request, request);
    const reply = (outcome: Bytes | Trouble): BlocksReply => ({
      missing: missing.length,
      ...('status' in outcome ? { ...outcome, data: NO_BYTES } : { status: 'ok', data: outcome }),
    });
    // The disk has the block, but it could not be loaded into memory.
    if (action === 'send' && missing.length === 0) return reply({ status: 'busy' });
    if (action === 'probe' || missing.length === 0) return reply(NO_BYTES);
    if (request.cachedOnly || !mayFetch) return reply({ status: request.cachedOnly ? 'busy' : 'failed' });
    throwIfCancelled(signal);
    if (action === 'send') return reply(await this.fetchForReader(request, signal));
    for (const run of this.unclaimedIn(request, request)) {
      // An open response that fell behind for lack of memory will deliver these bytes, so do not request them again.
      const behind = { start: Math.max(0, run.start - READ_AHEAD_BLOCKS * request.blockSize), end: run.start };
      if (!this.open.goesOnIn(request, behind)) this.fetchAhead(request, run);
    }
    const answers = await Promise.all(missing.map((block) => this.waitFor(request, block, 'accepted', signal)));
    return reply(answers.find((answer): answer is Trouble => answer !== undefined && 'status' in answer) ?? NO_BYTES);
  }

  private async fetchForReader(request: BlocksRequest, signal: Signal | undefined): Promise<Bytes | Trouble> {
    const room = this.roomFor(request);
    const block = blockAt(request, request.start);
    const aheadEnd = Math.max(block.end, request.aheadEnd ?? 0);
    const end = Math.min(aheadEnd, stripeEnd(block.start, request.blockSize));
    const [run] = this.unclaimedIn(request, { start: block.start, end });
    if (run?.start === block.start && !this.fetchAhead(request, run)) {
      // If this reader's own read-ahead has used up the budget, exceed it. Otherwise the reader would wait for itself.
      if (this.blocks.holdsAnyIn(request, { start: block.end, end: aheadEnd })) room.charge(lengthOf(block));
      else if (!(await room.take(lengthOf(block), ROOM_PATIENCE_MS, signal))) return { status: 'busy' };
      if (this.unclaimedIn(request, block).length > 0) this.fill(request, block);
      else room.giveBack(lengthOf(block));
    }
    const data = (await this.waitFor(request, block, 'data', signal)) ?? { status: 'failed' };
    return this.blocks.read(request, request) ?? (Buffer.isBuffer(data) ? sliceBlock(data, block, request) : data);
  }

  private async waitFor<Stage extends 'accepted' | 'data'>(
    source: BlockSource,
    block: Span,
    stage: Stage,
    signal: Signal | undefined,
  ): Promise<Awaited<Fill[Stage]> | undefined> {
    const fill = this.fills.get(blockKey(source, block));
    if (!fill) return undefined;
    fill.demand.waiting++;
    return orCancelled(Promise.resolve(fill[stage]), signal).finally(() => fill.demand.waiting--);
  }

  /** Starts fetching as much of a run as spare memory allows, and returns whether it started anything. */
  private fetchAhead(source: BlockSource, run: Span): boolean {
    const room = this.roomFor(source);
    const length = lengthOf(run) <= room.spare ? lengthOf(run) : room.spare - (room.spare % source.blockSize);
    if (length > 0 && room.takeSpare(length)) this.fill(source, { start: run.start, end: run.start + length });
    return length > 0;
  }

  /** Stores the blocks of a run as they arrive, and returns the memory that the caller reserved for each. */
  private fill(source: BlockSource, run: Span): void {
    const open = this.open.take(source, run.start);
    const end = Math.min(run.end, open?.end ?? Infinity);
    const [demand, unwanted] = [{ waiting: 0 }, new Cancellation()];
    const stopChecking = every(this.context.clock, DEMAND_CHECK_MS, () => {
      if (demand.waiting === 0 && !this.blocks.isPinned(source)) unwanted.cancel();
    });
    if (open) unwanted.onCancel(() => open.reader.abort());
    const accepted = open ? Promise.resolve(open.reader) : this.request(source, run, unwanted);
    for (const block of cut({ start: run.start, end }, source.blockSize)) {
      const key = blockKey(source, block);
      const settle = (data: Buffer | Trouble): Buffer | Trouble => {
        this.fills.delete(key);
        if (Buffer.isBuffer(data)) this.blocks.put(source, block.start, data, 'store');
        this.roomFor(source).giveBack(lengthOf(block));
        if (block.end === end) stopChecking();
        return data;
      };
      const read = (from: PieceReader | Trouble): Promise<Buffer | Trouble> =>
        'status' in from ? Promise.resolve(from) : from.read(lengthOf(block));
      const data = (open ? read(open.reader) : accepted.then(read)).then(settle, (error) =>
        settle(open?.hasIdled ? { status: 'failed' } : this.troubleOf(error)),
      );
      this.fills.set(key, { accepted, data, demand });
    }
    if (open) this.open.keep(source, { ...open, start: end });
    if (end < run.end) this.fill(source, { start: end, end: run.end });
  }

  private async request(source: BlockSource, run: Span, signal: Signal): Promise<PieceReader | Trouble> {
    const request = { ...requestForSpan(source, run), signal };
    try {
      const response = await this.context.upstream.send(request);
      const status = verdictOn(response, source.content, run);
      if (status === 'ok') return new PieceReader(response, lengthOf(run), this.context.metrics);
      if (status === 'failed') return { status, storeError: await this.failures.ofResponse(request, response) };
      response.discard();
      return { status };
    } catch (error) {
      return this.troubleOf(error);
    }
  }

  private roomFor({ name }: BlockSource): ByteBudget {
    return this.rooms.of(splitName(name).bucket);
  }

  private troubleOf(error: unknown): Trouble {
    return { status: 'failed', storeError: error instanceof UpstreamError ? this.failures.ofError(error) : undefined };
  }

  private missingIn(source: BlockSource, span: Span): Span[] {
    const { blockSize, content } = source;
    return [...cut(align(span, blockSize, content.size), blockSize)].filter((block) => !this.blocks.has(source, block));
  }

  /** The runs of blocks that are neither cached nor being fetched. */
  private unclaimedIn(source: BlockSource, span: Span): Span[] {
    return joinAdjacent(this.missingIn(source, span).filter((block) => !this.fills.has(blockKey(source, block))));
  }
}
