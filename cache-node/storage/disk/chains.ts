import { Column, NO_SLOT, type Slot } from '../../../lib/cache/columns.ts';

const MIN_BUCKETS = 1024;

/**
 * Finds slots by a 32-bit hash, which any number of them may share. It grows by linear hashing: one bucket is split for
 * each slot that is added, so there is never a pause to move them all.
 */
export class Chains {
  readonly hashes = new Column(Int32Array);
  /** Each bucket's first slot plus one, so that a bucket that was never written is empty. */
  private readonly buckets = new Column(Int32Array);
  private bucketCount = MIN_BUCKETS;
  private readonly next = new Column(Int32Array);
  private readonly previous = new Column(Int32Array);
  private size = 0;

  /** The first slot with this hash, or the first that follows `after`. NO_SLOT if there is none. */
  find(hash: number, after = NO_SLOT): Slot {
    let slot = after === NO_SLOT ? this.firstIn(this.bucketOf(hash)) : this.next.get(after);
    while (slot !== NO_SLOT && this.hashes.get(slot) !== hash) slot = this.next.get(slot);
    return slot;
  }

  /** Up to `limit` of the slots with this hash. */
  all(hash: number, limit = Infinity): Slot[] {
    const slots: Slot[] = [];
    for (let slot = this.find(hash); slot !== NO_SLOT && slots.length < limit; slot = this.find(hash, slot))
      slots.push(slot);
    return slots;
  }

  add(slot: Slot, hash: number): void {
    if (++this.size > this.bucketCount) this.split();
    this.hashes.set(slot, hash);
    this.link(slot);
  }

  remove(slot: Slot): void {
    const [previous, next] = [this.previous.get(slot), this.next.get(slot)];
    if (previous === NO_SLOT) this.buckets.set(this.bucketOf(this.hashes.get(slot)), next + 1);
    else this.next.set(previous, next);
    if (next !== NO_SLOT) this.previous.set(next, previous);
    this.size--;
  }

  private bucketOf(hash: number): number {
    const bucket = hash & (2 * this.half - 1);
    return bucket < this.bucketCount ? bucket : bucket - this.half;
  }

  /** The greatest power of two that is not above the number of buckets. */
  private get half(): number {
    return 1 << (31 - Math.clz32(this.bucketCount));
  }

  private firstIn(bucket: number): Slot {
    return this.buckets.get(bucket) - 1;
  }

  private link(slot: Slot): void {
    const bucket = this.bucketOf(this.hashes.get(slot));
    const next = this.firstIn(bucket);
    this.next.set(slot, next);
    this.previous.set(slot, NO_SLOT);
    if (next !== NO_SLOT) this.previous.set(next, slot);
    this.buckets.set(bucket, slot + 1);
  }

  private split(): void {
    const bucket = this.bucketCount - this.half;
    let slot = this.firstIn(bucket);
    this.buckets.set(bucket, NO_SLOT + 1);
    this.bucketCount++;
    while (slot !== NO_SLOT) {
      const next = this.next.get(slot);
      this.link(slot);
      slot = next;
    }
  }
}
