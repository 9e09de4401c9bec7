/** Numbers from 0 up to 1. */
export type Random = () => number;

/** A counter passed through a 32-bit mixer: the same seed and stream give the same numbers on every machine. */
export function seededRandom(seed: number, stream = 0): Random {
  let state = mix(mix(seed ^ mix(seed / 2 ** 32)) + stream);
  return () => {
    state = (state + 0x9e3779b9) | 0;
    return (mix(state) >>> 0) / 2 ** 32;
  };
}

/** Draws ranks from 0 to `count - 1`, rank r with a weight of 1 / (r + 1)^exponent. */
export function zipfSampler(count: number, exponent: number, random: Random): () => number {
  const cumulative = new Float64Array(count);
  let total = 0;
  for (let rank = 0; rank < count; rank++) {
    total += (rank + 1) ** -exponent;
    cumulative[rank] = total;
  }
  return () => {
    const target = random() * total;
    let low = 0;
    for (let high = count - 1; low < high; ) {
      const middle = (low + high) >>> 1;
      if ((cumulative[middle] as number) <= target) low = middle + 1;
      else high = middle;
    }
    return low;
  };
}

function mix(value: number): number {
  const once = Math.imul(value ^ (value >>> 16), 0x21f0aaad);
  const twice = Math.imul(once ^ (once >>> 15), 0x735a2d97);
  return twice ^ (twice >>> 15);
}
