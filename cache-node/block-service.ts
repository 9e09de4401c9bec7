import type { Signal } from '../lib/async/cancellation.ts';
import type { Clock } from '../lib/async/clock.ts';
import type { Eventually } from '../lib/async/eventually.ts';
import { type Piece, Trouble } from '../lib/blocks/contents.ts';
import { align, ONE_FETCH_BYTES, stripeEnd, wholeBlocksIn } from '../lib/blocks/layout.ts';
import type { Pin } from '../lib/blocks/pin.ts';
import { runsOf } from '../lib/blocks/runs.ts';
import { Cache } from '../lib/cache/index.ts';
import {
  type BlocksReply,
  type BlocksRequest,
  type Borrow,
  PIN_LIFE_MS,
  type PinReply,
  type PinRequest,
} from '../lib/fleet/peer.ts';
import { NO_BYTES } from '../lib/memory/bytes.ts';
import { withhold } from '../lib/memory/recycling.ts';
import { lengthOf } from '../lib/s3/range.ts';
import type { Loader } from './fetch/loader.ts';

/** Far more than the responses that a hundred front ends can have open. */
const MAX_PINS = 200_000;

/** A node's side of the handles that other processes have on its blocks. A pin expires unless it is renewed. */
export class BlockService {
  private readonly pins: Cache<string, Pin>;
  private readonly loader: Loader;

  constructor(loader: Loader, clock: Clock) {
    this.loader = loader;
    this.pins = new Cache({ maxEntries: MAX_PINS, ttiMs: PIN_LIFE_MS, onRemove: (_, pin) => pin.release(), clock });
  }

  async blocks(request: BlocksRequest, hasLease: boolean, signal?: Signal, borrow?: Borrow): Promise<BlocksReply> {
    const { loader } = this;
    const { action, start, end, blockSize, aheadEnd = 0 } = request;
    // Fetch only with a lease. A node that cannot read the roster probably cannot reach the store at all.
    const refusal = request.cachedOnly ? 'busy' : hasLease ? undefined : 'failed';
    const aheadTo = (limit: number): number => Math.max(end, Math.min(aheadEnd, limit, request.content.size));
    if (action === 'send') {
      const pin = loader.blocks.pin(request);
      pin.move(request);
      let piece: Piece | Trouble | undefined;
      try {
        piece = await this.pieceFor(request, refusal !== undefined, aheadTo(stripeEnd(start, blockSize)), signal);
        if (piece instanceof Trouble) return failure(refusal ? new Trouble(refusal) : piece);
        if (!borrow) withhold(piece.data);
        return { status: 'ok', missing: Number(piece.fetched), data: piece.data };
      } finally {
        if (borrow && piece && !(piece instanceof Trouble)) borrow(() => pin.release());
        else pin.release();
      }
    }
    const gaps = runsOf(loader.missingIn(request, request).map((gap) => align(gap, blockSize, Infinity)));
    const missing = gaps.reduce((sum, gap) => sum + lengthOf(gap) / blockSize, 0);
    if (action === 'prepare' && (missing > 0 || !refusal)) {
      const span = { start, end: aheadTo(start + ONE_FETCH_BYTES) };
      const trouble = refusal ? new Trouble(refusal) : await loader.prepare(request, span, signal);
      if (trouble) return { ...failure(trouble), missing };
    }
    return { status: 'ok', missing, data: NO_BYTES };
  }

  pin(request: PinRequest): PinReply {
    const { blocks } = this.loader;
    const { pinId, start, end, survey } = request;
    const source = { ...request, versionId: '' };
    // Only `inspect` surveys without a pin, and only it needs the count.
    if (!pinId) {
      const onDisk = runsOf(blocks.below?.blocksIn(source, request) ?? []);
      return { cached: blocks.runsIn(source, request), blocksOnDisk: wholeBlocksIn(source, onDisk) };
    }
    const known = this.pins.get(pinId);
    let cached: PinReply['cached'] = [];
    if (start >= end) this.pins.delete(pinId);
    // A hit's survey has found all of its blocks, so it needs no window beyond the one that it is reading.
    else if (known) known.move(request.forHit ? { start, end: start + 1 } : request);
    else {
      const pin = blocks.pin(source);
      this.pins.set(pinId, pin);
      // A hit that has lost its pin takes a new one.
      if (survey || request.forHit) cached = pin.survey(request);
      else pin.move(request);
    }
    return { cached: survey && known ? blocks.runsIn(source, request) : cached, blocksOnDisk: 0 };
  }

  close(): void {
    this.pins.close();
  }

  private pieceFor(
    request: BlocksRequest,
    cachedOnly: boolean,
    aheadEnd: number,
    signal?: Signal,
  ): Eventually<Piece | Trouble> {
    const { loader } = this;
    if (request.handOver) return loader.handOver(request, request, signal);
    loader.guesses.use(request.name, request);
    const data = loader.blocks.read(request, request);
    if (data) return { data, fetched: false };
    return cachedOnly ? loader.readCached(request, request, signal) : loader.read(request, request, aheadEnd, signal);
  }
}

function failure({ reason, storeError }: Trouble): BlocksReply {
  return { status: reason === 'unreachable' ? 'failed' : reason, missing: 1, data: NO_BYTES, storeError };
}
