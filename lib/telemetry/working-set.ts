import { mix } from '../hashing/mix.ts';

/** 2^14 registers give a standard error of 0.8%. */
const INDEX_BITS = 14;
const REGISTERS = 2 ** INDEX_BITS;

/**
 * Estimates how many distinct keys were seen, and their bytes, in 16 KiB: a HyperLogLog with the historic inverse
 * probability estimator. A key that raises a register is surely new, and had a known chance p of doing so, so it
 * stands for 1/p keys and 1/p times its bytes. Both sums are unbiased. A key counts at the size that it had first.
 */
export class WorkingSet {
  readonly #ranks = new Uint8Array(REGISTERS);
  /** The chance that a new key raises a register, times the number of registers. */
  #odds = REGISTERS;
  #keys = 0;
  #bytes = 0;

  get uniqueKeys(): number {
    return Math.round(this.#keys);
  }

  get uniqueBytes(): number {
    return Math.round(this.#bytes);
  }

  add(key: string, bytes: number): void {
    // Two hashes in one pass: 32 bits alone would collide within a few hundred million keys.
    let first = 0x811c9dc5;
    let second = key.length;
    for (let i = 0; i < key.length; i++) {
      const code = key.charCodeAt(i);
      first = Math.imul(first ^ code, 0x01000193);
      second = Math.imul(second ^ (second >>> 15) ^ code, 0x5bd1e995);
    }
    const register = mix(first) >>> (32 - INDEX_BITS);
    const rank = Math.clz32(mix(second)) + 1;
    const before = this.#ranks[register] as number;
    if (rank <= before) return;

    const standsFor = REGISTERS / this.#odds;
    this.#keys += standsFor;
    this.#bytes += standsFor * bytes;
    this.#odds += 2 ** -rank - 2 ** -before;
    this.#ranks[register] = rank;
  }
}
