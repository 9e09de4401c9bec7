// How a front end gets the bytes of a large object: from a node in its own process, or from the fleet.
// test/fleet/contents.test.ts runs one suite over both.
import type { Signal } from '../async/cancellation.ts';
import type { Headers } from '../http/message.ts';
import type { Bytes } from '../memory/bytes.ts';
import type { Span } from '../s3/range.ts';
import type { BlockSource } from './layout.ts';

export interface Contents {
  /** What handles and loads take up now. All of it is zero in a process that is idle. */
  readonly inUse: { pins: number; bytes: number };
  /** Once the signal is cancelled, whatever the handle waits for rejects with Cancelled. */
  open(source: BlockSource, span: Span, signal: Signal | undefined): Handle;
}

/**
 * A span of one content, which is taken piece by piece. Its rule: what it has reported as cached, or has fetched, stays
 * until it has been passed or the handle is closed, through evictions and through writes to the object.
 */
export interface Handle {
  /** The runs of the span that are cached. Call it once, first. With `cachedOnly`, it never waits for the store. */
  survey(cachedOnly: boolean): Promise<Span[] | Trouble>;
  /** Has a missing run fetched, and resolves when the store has begun to answer. Runs must be given in order. */
  fetch(run: Span): Promise<Trouble | undefined>;
  /** The next bytes, which are fetched if need be. The piece before counts as passed. */
  next(): Promise<Piece | Trouble>;
  close(): void;
}

/**
 * Whoever is done with a piece empties `data`: a promise that waited long is in V8's old generation, and would keep the
 * bytes alive until a full collection. Those collections took half the time of a large hit.
 */
export interface Piece {
  data: Bytes;
  /** The bytes were not cached when they were asked for. */
  fetched: boolean;
  /** They are on their way to another node, and so do not go to this one's disk. */
  isPassing?: boolean;
  /** Their standing in the cache of the node that has handed them over. */
  rank?: number | undefined;
}

/** The store's own error, to be passed on. */
export interface StoreFailure {
  status: number;
  headers: Headers;
  body?: Buffer | undefined;
  fetched: boolean;
}

/** Why the cache cannot give some bytes. */
export class Trouble {
  /** `changed`: the store no longer has this content. `busy`: other misses have all the memory that they may. */
  readonly reason: 'changed' | 'busy' | 'failed' | 'unreachable';
  /** Set if asking the store again would only add to its load. */
  readonly storeError: StoreFailure | undefined;

  constructor(reason: Trouble['reason'], storeError?: StoreFailure) {
    this.reason = reason;
    this.storeError = storeError;
  }
}
