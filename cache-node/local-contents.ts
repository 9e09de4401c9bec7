import type { Signal } from '../lib/async/cancellation.ts';
import type { Contents, Handle, Piece, Trouble } from '../lib/blocks/contents.ts';
import { type BlockSource, pieceOf, stripeEnd } from '../lib/blocks/layout.ts';
import type { Pin } from '../lib/blocks/pin.ts';
import type { Span } from '../lib/s3/range.ts';
import type { Loader } from './fetch/loader.ts';

/** The contents of a node that is in the front end's own process. A piece is the node's own block, and no copy. */
export function localContents(loader: Loader): Contents {
  return {
    get inUse(): Contents['inUse'] {
      return loader.blocks.inUse;
    },
    open: (source, span, signal): Handle => new LocalHandle(loader, source, span, signal),
  };
}

class LocalHandle implements Handle {
  /** The first byte that has not been given out, and the first that has not been asked for. */
  private offset: number;
  private horizon: number;
  private readonly pin: Pin;

  constructor(
    private readonly loader: Loader,
    private readonly source: BlockSource,
    private readonly span: Span,
    private readonly signal: Signal | undefined,
  ) {
    this.offset = this.horizon = span.start;
    this.pin = loader.blocks.pin(source);
  }

  async survey(): Promise<Span[]> {
    return this.pin.survey(this.span);
  }

  fetch(run: Span): Promise<Trouble | undefined> {
    this.horizon = run.end;
    this.pin.move({ start: this.pin.start, end: run.end });
    return this.loader.prepare(this.source, run, this.signal);
  }

  async next(): Promise<Piece | Trouble> {
    const { loader, source } = this;
    const span = pieceOf(source, { start: this.offset, end: this.span.end });
    this.offset = span.end;
    this.horizon = Math.max(this.horizon, span.end);
    this.pin.move({ start: span.start, end: this.horizon });
    loader.guesses.use(source.name, span);
    const data = loader.blocks.read(source, span);
    if (data) return { data, fetched: false };
    return loader.read(source, span, Math.min(this.horizon, stripeEnd(span.start, source.blockSize)), this.signal);
  }

  close(): void {
    this.pin.release();
  }
}
