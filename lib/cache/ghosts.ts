const WAYS = 8;
const MIN_SLOTS = 1024;
/** One ghost for each stored entry, and spare slots so that a crowded bucket does not drop ghosts early. */
const SLOTS_PER_ENTRY = 1.8;
/** One ghost in 16 ages this much more slowly, so that a loop far longer than the table is still seen to repeat. */
const LONGEVITY = 32;
/** The time of a read that is not remembered. */
export const NEVER = -Infinity;

/**
 * A ghost is what is left of an evicted key: its fingerprint and the time of its last read, in 12 bytes.
 * A new ghost takes the place of the oldest in its bucket. A false match only makes a new key less likely to be evicted.
 */
export class Ghosts {
  #fingerprints = new Int32Array(MIN_SLOTS);
  #readAt = new Float64Array(MIN_SLOTS).fill(NEVER);
  /** The latest read that any ghost remembers. Ages count from here. */
  #latest = 0;

  /** The table grows with the number of stored `entries`, so ghosts cost a bounded amount for each, however light. */
  add(fingerprint: number, readAt: number, entries: number): void {
    const slots = entries * SLOTS_PER_ENTRY;
    if (slots > this.#readAt.length) this.#grow(2 ** Math.ceil(Math.log2(slots)));
    this.#latest = Math.max(this.#latest, readAt);
    this.#place(fingerprint, readAt);
  }

  /** Forgets a ghost and returns when its key was last read, or NEVER. */
  take(fingerprint: number): number {
    const first = this.#firstSlot(fingerprint);
    for (let slot = first; slot < first + WAYS; slot++) {
      if (this.#fingerprints[slot] !== fingerprint || this.#readAt[slot] === NEVER) continue;
      const readAt = this.#readAt[slot] as number;
      this.#readAt[slot] = NEVER;
      return readAt;
    }
    return NEVER;
  }

  /** Repeats the table, which is far quicker than placing each ghost again. `#place` reuses the misplaced copies. */
  #grow(slots: number): void {
    const fingerprints = this.#fingerprints;
    const readAt = this.#readAt;
    this.#fingerprints = new Int32Array(slots);
    this.#readAt = new Float64Array(slots);
    for (let at = 0; at < slots; at += readAt.length) {
      this.#fingerprints.set(fingerprints, at);
      this.#readAt.set(readAt, at);
    }
  }

  #place(fingerprint: number, readAt: number): void {
    const first = this.#firstSlot(fingerprint);
    let oldest = first;
    let greatestAge = 0;
    for (let slot = first; slot < first + WAYS; slot++) {
      const other = this.#fingerprints[slot] as number;
      const otherReadAt = this.#firstSlot(other) === first ? (this.#readAt[slot] as number) : NEVER;
      const age = (this.#latest - otherReadAt) / (other >>> 28 === 0 ? LONGEVITY : 1);
      if (age <= greatestAge) continue;
      oldest = slot;
      greatestAge = age;
    }
    this.#fingerprints[oldest] = fingerprint;
    this.#readAt[oldest] = readAt;
  }

  #firstSlot(fingerprint: number): number {
    return fingerprint & (this.#readAt.length - WAYS);
  }
}
