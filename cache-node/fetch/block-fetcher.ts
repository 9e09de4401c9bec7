import { ByteBudget } from '../../lib/byte-budget.ts';
import { MiB, NO_BYTES } from '../../lib/bytes.ts';
import type { Context } from '../../lib/context.ts';
import { align, blockKey, cut, sliceBlock } from '../../lib/fleet/layout.ts';
import type { BlocksReply, BlocksRequest } from '../../lib/fleet/peer.ts';
import { type ContentSource, fetchSpan } from '../../lib/s3/content.ts';
import { lengthOf, type Span } from '../../lib/s3/range.ts';
import type { UpstreamResponse } from '../../lib/s3/upstream/upstream.ts';
import type { Memory } from '../storage/memory.ts';
import { readPieces } from './read-pieces.ts';

type Status = BlocksReply['status'];

/** One block on its way. Neither promise rejects. */
interface Fill {
  /** Settles when S3 has answered, before any bytes are there. */
  accepted: Promise<Status>;
  data: Promise<Buffer | undefined>;
}

/** Eight whole stripes at once fill a fast link, and many misses at once cannot take more than this. */
const FETCH_BUDGET_BYTES = 64 * MiB;
/** A reader who would wait longer for the budget is better off going to S3. */
const BUDGET_PATIENCE_MS = 10_000;
/** A response that waits for the budget holds socket buffers. Behind more than this, asking again later costs less. */
const MAX_WAITING_RESPONSES = 48;

/** Fetches blocks. Concurrent misses share a fetch, which goes on when its callers give up. */
export class BlockFetcher {
  private readonly fills = new Map<string, Fill>();
  private readonly budget: ByteBudget;
  private readonly memory: Memory;
  private readonly context: Context;

  constructor(memory: Memory, context: Context) {
    this.memory = memory;
    this.context = context;
    this.budget = new ByteBudget(FETCH_BUDGET_BYTES, context.clock);
  }

  async answer(request: BlocksRequest, mayFetch: boolean): Promise<BlocksReply> {
    const { action, blockSize } = request;
    const aligned = align(request, blockSize, request.content.size);
    const cached = action === 'send' ? this.memory.block(blockKey(request, aligned)) : undefined;
    if (cached) return { status: 'ok', missing: 0, data: sliceBlock(cached, aligned, request) };

    const missing = [...cut(aligned, blockSize)].filter((block) => !this.memory.hasBlock(blockKey(request, block)));
    const reply = (status: Status, data = NO_BYTES): BlocksReply => ({ status, missing: missing.length, data });
    if (action === 'probe') return reply('ok');
    if (missing.length > 0 && !mayFetch) return reply('failed');

    for (const run of adjacentRuns(missing.filter((block) => !this.fills.has(blockKey(request, block))))) {
      this.fill(request, run, blockSize, undefined);
    }
    const fills = missing.map((block) => this.fills.get(blockKey(request, block)) as Fill);
    const trouble = (await Promise.all(fills.map((fill) => fill.accepted))).find((status) => status !== 'ok');
    if (trouble || action === 'prepare') return reply(trouble ?? 'ok');
    const data = await fills[0]?.data;
    return data ? reply('ok', sliceBlock(data, aligned, request)) : reply('failed');
  }

  /** Takes the whole blocks of `run` from a response that starts with them. The rest of it is not read. */
  adopt(source: ContentSource, run: Span, blockSize: number, response: UpstreamResponse): void {
    if (this.budget.waiting < MAX_WAITING_RESPONSES) this.fill(source, run, blockSize, response);
    else response.discard();
  }

  /** Stores blocks one by one as they arrive, from the given response or from a request of its own. */
  private fill(source: ContentSource, run: Span, blockSize: number, response: UpstreamResponse | undefined): void {
    const accepted = deferred<Status>();
    const blocks = [...cut(run, blockSize)].map((span) => {
      const data = deferred<Buffer | undefined>();
      const fill = { accepted: accepted.promise, data: data.promise };
      const key = blockKey(source, span);
      this.fills.set(key, fill);
      const settle = (bytes: Buffer | undefined): void => {
        if (bytes) this.memory.putBlock(key, bytes);
        if (this.fills.get(key) === fill) this.fills.delete(key);
        data.resolve(bytes);
      };
      return { length: lengthOf(span), settle };
    });

    const receive = async (): Promise<void> => {
      const answer = response ?? (await fetchSpan(this.context.upstream, source, run));
      accepted.resolve(typeof answer === 'string' ? answer : 'ok');
      if (typeof answer === 'string') return;
      const lengths = blocks.map((block) => block.length);
      for await (const bytes of readPieces(answer, lengths, this.context.metrics)) blocks.shift()?.settle(bytes);
    };
    void this.budget.take(lengthOf(run), BUDGET_PATIENCE_MS).then(async (granted) => {
      if (granted) {
        // A failure has been counted and logged where it happened. The readers go to S3.
        await receive().catch(() => {});
        this.budget.giveBack(lengthOf(run));
      } else response?.discard();
      accepted.resolve(granted ? 'failed' : 'busy');
      for (const block of blocks) block.settle(undefined);
    });
  }
}

function adjacentRuns(blocks: readonly Span[]): Span[] {
  const runs: Span[] = [];
  for (const block of blocks) {
    const last = runs.at(-1);
    if (last?.end === block.start) last.end = block.end;
    else runs.push({ ...block });
  }
  return runs;
}

function deferred<T>(): { promise: Promise<T>; resolve(value: T): void } {
  let resolve!: (value: T) => void;
  const promise = new Promise<T>((settle) => {
    resolve = settle;
  });
  return { promise, resolve };
}
