// Reuses the buffers of blocks of the default size. A new one costs its page faults, and later a collection.
//
// A buffer that is given back too early sends one client another's bytes. So only `Blocks` gives any back, when a block
// has left the cache and no pin has it. Whoever takes a block's bytes beyond the life of a pin must `withhold` them.
import { type Bytes, KiB, MiB, partsOf } from './bytes.ts';

/** A record on the disk has its cache key before the block. */
const SIZE = { least: MiB, most: MiB + 4 * KiB };
const MAX_IDLE = 8;

const idle: ArrayBufferLike[] = [];
const returnable = new WeakSet<ArrayBufferLike>();

/** Tests set `poisons`, so that any use of a buffer after its end shows. */
export const recycling = { poisons: false };

/** Like `Buffer.allocUnsafeSlow`: the bytes are left over from an earlier use. */
export function takeBuffer(length: number): Buffer {
  if (length < SIZE.least || length > SIZE.most) return Buffer.allocUnsafeSlow(length);
  const memory = idle.pop() ?? Buffer.allocUnsafeSlow(SIZE.most).buffer;
  returnable.add(memory);
  return Buffer.from(memory, 0, length);
}

/** Leaves these bytes to the collector. */
export function withhold(bytes: Bytes): void {
  for (const { buffer } of partsOf(bytes)) returnable.delete(buffer);
}

export function giveBack(bytes: Bytes): void {
  for (const part of partsOf(bytes)) {
    if (!returnable.delete(part.buffer)) continue;
    if (recycling.poisons) part.fill('!');
    if (idle.length < MAX_IDLE) idle.push(part.buffer);
  }
}
