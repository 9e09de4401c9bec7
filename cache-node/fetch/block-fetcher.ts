import { NO_BYTES } from '../../lib/bytes.ts';
import type { Context } from '../../lib/context.ts';
import type { Blocks } from '../../lib/fleet/blocks.ts';
import { align, type BlockSource, blockAt, blockKey, cut, sliceBlock, stripeEnd } from '../../lib/fleet/layout.ts';
import type { BlocksReply, BlocksRequest } from '../../lib/fleet/peer.ts';
import { fetchSpan } from '../../lib/s3/content.ts';
import { joinAdjacent, lengthOf, type Span } from '../../lib/s3/range.ts';
import type { OpenResponses } from './open-responses.ts';
import { PieceReader } from './piece-reader.ts';

type Status = BlocksReply['status'];
type Trouble = Exclude<Status, 'ok'>;

/** One block on its way. Neither promise rejects. */
interface Fill {
  /** Settles when the store has answered, before any bytes are there. */
  accepted: Promise<PieceReader | Trouble>;
  data: Promise<Buffer | Trouble>;
}

/** A reader who would wait longer for room is better off going to the store. */
const ROOM_PATIENCE_MS = 2000;

/** Fetches blocks, with one request for each run of missing ones. Concurrent readers share it. */
export class BlockFetcher {
  private readonly fills = new Map<string, Fill>();
  private readonly open: OpenResponses;
  private readonly blocks: Blocks;
  private readonly context: Context;

  constructor(blocks: Blocks, open: OpenResponses, context: Context) {
    this.blocks = blocks;
    this.context = context;
    this.open = open;
  }

  async answer(request: BlocksRequest, mayFetch: boolean): Promise<BlocksReply> {
    const { action } = request;
    const cached = action === 'send' ? this.blocks.read(request, request) : undefined;
    if (cached) return { status: 'ok', missing: 0, data: cached };

    const missing = this.missingIn(request, request);
    const reply = (status: Status, data = NO_BYTES): BlocksReply => ({ status, missing: missing.length, data });
    if (action === 'probe' || missing.length === 0) return reply('ok');
    if (request.cachedOnly) return reply('busy');
    if (!mayFetch) return reply('failed');
    if (action === 'send') {
      const data = await this.fetchForReader(request);
      return typeof data === 'string' ? reply(data) : reply('ok', data);
    }
    for (const run of this.unclaimedIn(request, request)) this.fetchAhead(request, run);
    const answers = await Promise.all(missing.map((block) => this.fills.get(blockKey(request, block))?.accepted));
    return reply(answers.find((answer) => typeof answer === 'string') ?? 'ok');
  }

  private async fetchForReader(request: BlocksRequest): Promise<Buffer | Trouble> {
    const { room } = this.blocks;
    const block = blockAt(request, request.start);
    const key = blockKey(request, block);
    const end = Math.min(Math.max(block.end, request.aheadEnd ?? 0), stripeEnd(block.start, request.blockSize));
    if (!this.fills.has(key))
      this.fetchAhead(request, this.unclaimedIn(request, { start: block.start, end })[0] as Span);
    if (!this.fills.has(key)) {
      if (!(await room.take(lengthOf(block), ROOM_PATIENCE_MS))) return 'busy';
      if (this.unclaimedIn(request, block).length > 0) this.fill(request, block);
      else room.giveBack(lengthOf(block));
    }
    const data = await this.fills.get(key)?.data;
    if (typeof data === 'string') return data;
    return this.blocks.read(request, request) ?? (data ? sliceBlock(data, block, request) : 'failed');
  }

  /** Fetches as much of a run as there is room to spare for. */
  private fetchAhead(source: BlockSource, run: Span): void {
    const { room } = this.blocks;
    const length = lengthOf(run) <= room.spare ? lengthOf(run) : room.spare - (room.spare % source.blockSize);
    if (length > 0 && room.takeSpare(length)) this.fill(source, { start: run.start, end: run.start + length });
  }

  /** Stores the blocks of a run as they arrive, and gives back the room that was taken for each. */
  private fill(source: BlockSource, run: Span): void {
    const open = this.open.take(source, run.start);
    const end = Math.min(run.end, open?.end ?? Infinity);
    const accepted = open ? Promise.resolve(open.reader) : this.request(source, run);
    for (const block of cut({ start: run.start, end }, source.blockSize)) {
      const key = blockKey(source, block);
      const settle = (data: Buffer | Trouble): Buffer | Trouble => {
        this.fills.delete(key);
        if (typeof data !== 'string') this.blocks.put(source, block.start, data);
        this.blocks.room.giveBack(lengthOf(block));
        return data;
      };
      const read = (from: PieceReader | Trouble): Promise<Buffer | Trouble> =>
        typeof from === 'string' ? Promise.resolve(from) : from.read(lengthOf(block));
      // A failure has been counted and logged where it happened.
      const data = (open ? read(open.reader) : accepted.then(read)).then(settle, () => settle('failed'));
      this.fills.set(key, { accepted, data });
    }
    if (open) this.open.keep(source, { ...open, start: end });
    if (end < run.end) this.fill(source, { start: end, end: run.end });
  }

  private async request(source: BlockSource, run: Span): Promise<PieceReader | Trouble> {
    const answer = await fetchSpan(this.context.upstream, source, run).catch((): Trouble => 'failed');
    return typeof answer === 'string' ? answer : new PieceReader(answer, lengthOf(run), this.context.metrics);
  }

  private missingIn(source: BlockSource, span: Span): Span[] {
    const { blockSize, content } = source;
    return [...cut(align(span, blockSize, content.size), blockSize)].filter((block) => !this.blocks.has(source, block));
  }

  /** The runs of blocks that are neither here nor on their way. */
  private unclaimedIn(source: BlockSource, span: Span): Span[] {
    return joinAdjacent(this.missingIn(source, span).filter((block) => !this.fills.has(blockKey(source, block))));
  }
}
