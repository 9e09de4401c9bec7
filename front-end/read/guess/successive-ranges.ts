import { align, BLOCKS_PER_STRIPE, type BlockSource, cut, stripeAt, toPages } from '../../../lib/blocks/layout.ts';
import { Cache } from '../../../lib/cache/index.ts';
import type { FleetView } from '../../../lib/fleet/view.ts';
import { MiB } from '../../../lib/memory/bytes.ts';
import { lengthOf, type Span } from '../../../lib/s3/range.ts';

/** One client's way through an object. */
interface Stream {
  /** Where its next range will begin, and the first byte that has not been guessed. */
  next: number;
  guessedUpTo: number;
  /** How far ahead of it to fetch. */
  window: number;
}

const MAX_WINDOW_BYTES = 32 * MiB;
/** A window is fetched in at least this many requests, each on a connection of its own. */
const REQUESTS_PER_WINDOW = 4;
const MAX_REQUEST_BYTES = 4 * MiB;
const MAX_OBJECTS = 4096;
const MAX_STREAMS_PER_OBJECT = 32;

/**
 * Fetches ahead of clients that read an object in ranges which follow one another. A request does not say whose it is,
 * so a stream is told from the others by where it has got to. Its window doubles whenever it has to wait for the store.
 */
export class SuccessiveRanges {
  private readonly streams = new Cache<string, Stream[]>({ maxEntries: MAX_OBJECTS });

  constructor(private readonly view: FleetView) {}

  noteRead(of: BlockSource, span: Span, fetched: boolean): void {
    const streams = this.streams.size > 0 ? this.streams.get(of.name) : undefined;
    const stream = streams?.find(({ next }) => next === span.start);
    if (!stream) {
      // Only a miss begins a stream, so that reading what is cached costs nothing more.
      const begun = { next: span.end, guessedUpTo: 0, window: 0 };
      if (fetched) this.streams.set(of.name, [begun, ...(streams ?? []).slice(0, MAX_STREAMS_PER_OBJECT - 1)]);
      return;
    }
    stream.next = span.end;
    if (fetched) stream.window = Math.min(MAX_WINDOW_BYTES, 2 * Math.max(stream.window, lengthOf(toPages(of, span))));
    if (stream.window > 0) this.fillWindow(of, stream, toPages(of, span).end);
  }

  private fillWindow(of: BlockSource, stream: Stream, readUpTo: number): void {
    const { name, blockSize, content } = of;
    const step = Math.min(MAX_REQUEST_BYTES, stream.window / REQUESTS_PER_WINDOW);
    for (let start = Math.max(readUpTo, stream.guessedUpTo); start < content.size; start = stream.guessedUpTo) {
      const wanted = { start, end: Math.min(content.size, Math.ceil(start + step)) };
      // Whole blocks are cheaper to keep and to serve than pages.
      const { end } = stream.window >= 2 * blockSize ? align(wanted, blockSize, content.size) : toPages(of, wanted);
      if (end > readUpTo + stream.window) return;
      stream.guessedUpTo = end;
      for (const run of cut({ start, end }, blockSize * BLOCKS_PER_STRIPE)) {
        const guess = this.view
          .peerFor(name, stripeAt(run.start, blockSize))
          ?.guess({ kind: 'ranges', name, ...run, of });
        const stop = (): void => {
          stream.window = 0;
        };
        guess?.then((outcome) => outcome === 'fetched' || stop(), stop);
      }
    }
  }
}
