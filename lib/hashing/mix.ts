/**
 * MurmurHash3's finaliser: each bit of the input flips about half of the output. It decides which node owns an object,
 * so it must never change.
 */
export function mix(value: number): number {
  const once = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return twice ^ (twice >>> 16);
}
