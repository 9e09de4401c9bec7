import { overlap, type Span } from '../s3/range.ts';
import { includes } from './runs.ts';

/** The blocks that a pin is about. */
export interface Pinned {
  /** The runs of a span that are cached now. */
  cachedIn(span: Span): Span[];
  /** Frees the blocks in a span that no pin keeps any more. */
  letGo(span: Span): void;
  remove(pin: Pin): void;
}

/**
 * Keeps the blocks that one response still needs, in memory and on disk, through evictions and through writes to their
 * object. Those are the blocks in its window, and from the window's start on, those that its survey found.
 */
export class Pin implements Span {
  start = 0;
  end = 0;
  private found: Span[] = [];

  constructor(private readonly pinned: Pinned) {}

  /** Returns the runs of the span that are cached, and keeps them from now on. */
  survey(span: Span): Span[] {
    this.found = this.pinned.cachedIn(span);
    this.move({ start: span.start, end: span.start });
    return this.found;
  }

  move({ start, end }: Span): void {
    const [startBefore, endBefore] = [this.start, this.end];
    this.start = start;
    this.end = end;
    this.pinned.letGo({ start: startBefore, end: start });
    this.pinned.letGo({ start: end, end: endBefore });
  }

  release(): void {
    const end = Math.max(this.end, this.found.at(-1)?.end ?? 0);
    this.found = [];
    this.move({ start: end, end });
    this.pinned.remove(this);
  }

  keeps(block: Span): boolean {
    return this.hasInWindow(block) || this.hasPromised(block);
  }

  hasInWindow(block: Span): boolean {
    return overlap(this, block) > 0;
  }

  /** Whether it has reported the block as cached, and has not passed it. */
  hasPromised(block: Span): boolean {
    return block.end > this.start && includes(this.found, block.start);
  }
}
