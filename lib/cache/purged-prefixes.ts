import { PrefixTree } from './prefix-tree.ts';

/** Bounds the memory if sweeps stop, as on a stalled disk. It is room for 50,000 ordinary prefixes. */
const MAX_BYTES = 16 * 2 ** 20;
const OVERHEAD_BYTES = 250;

/**
 * The prefixes that were purged, until a sweep has checked every entry against them. Each has a stamp, which says how
 * old an entry must be to fall under it. A check costs the same however many there are, so they all share one sweep.
 */
export class PurgedPrefixes {
  #arrived: PrefixTree<number> | undefined;
  #arrivedBytes = 0;
  #sweeping: PrefixTree<number> | undefined;

  get isEmpty(): boolean {
    return !this.#arrived && !this.#sweeping;
  }

  /** Stamps must not decrease. Past the bound, everything counts as purged, since a cache may always drop an entry. */
  add(prefix: string, stamp: number): void {
    this.#arrived ??= new PrefixTree();
    if (this.#arrived.get(prefix) === undefined) this.#arrivedBytes += prefix.length + OVERHEAD_BYTES;
    this.#arrived.set(this.#arrivedBytes > MAX_BYTES ? '' : prefix, stamp);
  }

  /** The latest stamp of any prefix of `text`, or -Infinity. */
  latestOver(text: string): number {
    return Math.max(...(this.#arrived?.above(text) ?? []), ...(this.#sweeping?.above(text) ?? []));
  }

  /** Sweeps must not overlap. */
  beginSweep(): void {
    [this.#sweeping, this.#arrived, this.#arrivedBytes] = [this.#arrived, undefined, 0];
  }

  endSweep(): void {
    this.#sweeping = undefined;
  }
}
