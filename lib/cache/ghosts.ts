const WAYS = 8;
const MIN_SLOTS = 1024;
/** Slots for each ghost that should be alive. The spare ones keep a crowded bucket from dropping ghosts early. */
const SLACK = 1.5;

/**
 * A ghost queue: fingerprints of recently dropped keys, in a table of 12 bytes a slot.
 * Time here is turnover, where 1 is a cacheful of evictions. A ghost's age is thus its place in the queue, and it
 * leaves by growing old, at no cost. A false match only gives a key a better start.
 */
export class Ghosts {
  #fingerprints = new Int32Array(MIN_SLOTS);
  #births = new Float64Array(MIN_SLOTS).fill(-Infinity);
  #turnover = 0;
  readonly #life: number;

  /** `life` is the greatest age that matters. */
  constructor(life: number) {
    this.#life = life;
  }

  /** The table grows with the number of stored `entries`, so ghosts cost a bounded amount for each, however light. */
  add(fingerprint: number, shareOfCache: number, entries: number): void {
    const slots = entries * this.#life * SLACK;
    if (slots > this.#births.length) this.#grow(2 ** Math.ceil(Math.log2(slots)));
    this.#place(fingerprint, this.#turnover);
    this.#turnover += shareOfCache;
  }

  /** Forgets a ghost and returns its age, which is Infinity for a stranger. */
  take(fingerprint: number): number {
    const first = this.#firstSlot(fingerprint);
    for (let slot = first; slot < first + WAYS; slot++) {
      if (this.#fingerprints[slot] !== fingerprint || this.#births[slot] === -Infinity) continue;
      const age = this.#turnover - (this.#births[slot] as number);
      this.#births[slot] = -Infinity;
      return age;
    }
    return Infinity;
  }

  #grow(slots: number): void {
    const fingerprints = this.#fingerprints;
    const births = this.#births;
    this.#fingerprints = new Int32Array(slots);
    this.#births = new Float64Array(slots).fill(-Infinity);
    for (let slot = 0; slot < births.length; slot++) {
      if (births[slot] !== -Infinity) this.#place(fingerprints[slot] as number, births[slot] as number);
    }
  }

  #place(fingerprint: number, birth: number): void {
    const births = this.#births;
    const first = this.#firstSlot(fingerprint);
    let oldest = first;
    for (let slot = first + 1; slot < first + WAYS; slot++) {
      if ((births[slot] as number) < (births[oldest] as number)) oldest = slot;
    }
    this.#fingerprints[oldest] = fingerprint;
    births[oldest] = birth;
  }

  #firstSlot(fingerprint: number): number {
    return fingerprint & (this.#births.length - WAYS);
  }
}
