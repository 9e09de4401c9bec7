import { type Handle, type Piece, Trouble } from '../../lib/blocks/contents.ts';
import {
  BLOCKS_PER_STRIPE,
  type BlockSource,
  BRIDGED_BYTES,
  ONE_FETCH_BYTES,
  stripeEnd,
} from '../../lib/blocks/layout.ts';
import { bytesIn, gapsIn, runsOf } from '../../lib/blocks/runs.ts';
import type { WriteChunk } from '../../lib/http/message.ts';
import { NO_BYTES } from '../../lib/memory/bytes.ts';
import type { Span } from '../../lib/s3/range.ts';

/** How many stripes may be fetched beyond the one that the client is reading. */
const MAX_STRIPES_AHEAD = 3;

/** The body of one response: a loop over a handle's pieces, which has the missing bytes fetched ahead of the client. */
export class Download {
  /** Whether some byte has to come from the store. */
  fetched = false;
  /** The first byte that has not been written. */
  offset: number;
  private cached: Span[] = [];
  /** The runs that are still to be asked for, last first, and those that were asked for and are not written yet. */
  private missing: Span[] = [];
  private asked: Span[] = [];
  private piece: Piece | Trouble | undefined;

  constructor(
    private readonly handle: Handle,
    private readonly source: BlockSource,
    private readonly span: Span,
  ) {
    this.offset = span.start;
  }

  /** How many of the bytes written so far came from the cache. */
  get bytesFromCache(): number {
    const { atOwner } = this.source;
    const written = gapsIn({ start: this.span.start, end: this.offset }, atOwner ? [atOwner] : []);
    return written.reduce((sum, run) => sum + bytesIn(run, this.cached), 0);
  }

  /** Gets the first piece. Unless this fails, `send` must be called. */
  async start(cachedOnly: boolean): Promise<Trouble | undefined> {
    try {
      this.piece = (await this.prepare(cachedOnly)) ?? (await this.handle.next());
    } finally {
      if (!this.piece || this.piece instanceof Trouble) this.handle.close();
    }
    if (this.piece instanceof Trouble) return this.piece;
    this.fetched ||= this.piece.fetched;
    return undefined;
  }

  /** Writes as much as the cache can deliver. If that is not everything, `offset` says where it stopped. */
  async send(write: WriteChunk): Promise<void> {
    try {
      for (let piece = this.piece as Piece | Trouble; !(piece instanceof Trouble); piece = await this.handle.next()) {
        await write(piece.data);
        this.offset += piece.data.length;
        piece.data = NO_BYTES;
        if (this.offset === this.span.end) return;
        // Read ahead by only half of what the client has taken: the first few MiB may just be in socket buffers.
        for (const answer of this.fetchAhead((this.offset - this.span.start) / 2)) answer.catch(() => {});
      }
    } finally {
      this.handle.close();
    }
  }

  /** The store has begun to send the first missing bytes before the response begins, so an overwrite cannot cut them. */
  private async prepare(cachedOnly: boolean): Promise<Trouble | undefined> {
    const cached = await this.handle.survey(cachedOnly);
    if (cached instanceof Trouble) return cached;
    this.cached = cached;
    const gaps = gapsIn(this.span, cached);
    if (gaps.length === 0) return undefined;
    if (cachedOnly) return new Trouble('busy');
    this.fetched = true;
    const runs = runsOf(gaps, BRIDGED_BYTES);
    const isShort = bytesIn(this.span, gaps) <= ONE_FETCH_BYTES;
    if (!isShort) this.missing = runs.reverse();
    const answers = isShort ? runs.map((run) => this.handle.fetch(run)) : this.fetchAhead(0);
    return (await Promise.all(answers)).find((trouble) => trouble !== undefined);
  }

  /** Asks for missing bytes, a stripe at a time, until more than `allowance` of them are on their way. */
  private fetchAhead(allowance: number): Promise<Trouble | undefined>[] {
    const { blockSize } = this.source;
    const answers = [];
    for (let gap = this.missing.at(-1); gap; gap = this.missing.at(-1)) {
      this.asked = this.asked.filter(({ end }) => end > this.offset);
      const ahead = bytesIn({ start: this.offset, end: this.span.end }, this.asked);
      if (ahead > Math.min(allowance, MAX_STRIPES_AHEAD * BLOCKS_PER_STRIPE * blockSize)) break;
      const run = { start: gap.start, end: Math.min(gap.end, stripeEnd(gap.start, blockSize)) };
      if (run.end === gap.end) this.missing.pop();
      gap.start = run.end;
      this.asked.push(run);
      answers.push(this.handle.fetch(run));
    }
    return answers;
  }
}
