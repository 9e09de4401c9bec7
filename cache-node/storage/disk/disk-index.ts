import { blockKey, nameInKey, parseBlockKey } from '../../../lib/blocks/layout.ts';
import { Column, NO_SLOT, type Slot } from '../../../lib/cache/columns.ts';
import { fingerprint } from '../../../lib/cache/fingerprint.ts';
import type { CacheLimits } from '../../../lib/cache/options.ts';
import { REUSED, S3Fifo } from '../../../lib/cache/s3-fifo.ts';
import { mix } from '../../../lib/hashing/mix.ts';
import type { ContentSource } from '../../../lib/s3/content.ts';
import { overlap, type Span } from '../../../lib/s3/range.ts';
import { NEVER_CONFIRMED } from '../head-entry.ts';
import { Chains } from './chains.ts';
import { listedBytes } from './format.ts';

/** The memory for one entry, across all of the disk's structures, just after their arrays have grown. */
export const INDEX_ENTRY_BYTES = 200;

/** Identifies a record in the index. A slot is reused after the record is removed, but a serial never is. */
export interface Entry {
  slot: Slot;
  serial: number;
}

const HEAD: Span = { start: -1, end: -1 };
const DETAIL_SEED = 0x5bd1e995;

/**
 * Tracks the records on the disk, and decides which to evict. It keeps hashes instead of keys, outside V8's heap. A
 * hash collision only costs a miss, because a record holds its whole key and every read compares that.
 */
export class DiskIndex {
  /** Called when a record is removed, before its slot is reused. */
  onRemove: (slot: Slot) => void = () => {};
  /** The serial of the latest record. Records left by an earlier process count down from -1. */
  lastSerial = 0;
  /** For each head (an object's metadata), when this process last checked it with the store. */
  readonly confirmedAt = new Column(Float64Array);
  private inherited = 0;
  private readonly policy: S3Fifo;
  private readonly byKey = new Chains();
  private readonly byName = new Chains();
  /** A hash of a head's key, or of the content that a block belongs to. */
  private readonly details = new Column(Int32Array);
  private readonly starts = new Column(Float64Array);
  private readonly lengths = new Column(Int32Array);
  private readonly serials = new Column(Float64Array);
  private readonly free: Slot[] = [];
  private slotCount = 0;
  /** The spans that responses still need, by content id. A response moves its span as it advances. */
  private readonly pins = new Map<number, Set<Span>>();
  /** Blocks that were evicted or dropped, and that only a pin keeps. */
  private readonly lingering = new Set<Slot>();

  constructor(limits: Required<CacheLimits>) {
    this.policy = new S3Fifo(limits, (slot) => this.retire(slot));
  }

  get size(): number {
    return this.policy.size;
  }

  /** Counts every slot ever used, because the arrays never shrink. */
  get memoryBytes(): number {
    return this.slotCount * INDEX_ENTRY_BYTES;
  }

  find(key: string): Slot | undefined {
    const { name, detail, span } = hashesOf(key);
    const hash = keyHash(detail, span);
    for (let slot = this.byKey.find(hash); slot !== NO_SLOT; slot = this.byKey.find(hash, slot)) {
      const isSame = this.details.get(slot) === detail && this.starts.get(slot) === span.start;
      if (isSame && this.byName.hashes.get(slot) === name) return slot;
    }
    return undefined;
  }

  /** The key must not be in the index. Undefined if the eviction policy does not admit it. */
  add(key: string, length: number, isInherited = false): Entry | undefined {
    const { name, detail, span } = hashesOf(key);
    const candidate = { weight: length + listedBytes(key), count: 1, fingerprint: keyHash(detail, span) };
    const standing = this.policy.admit(candidate, undefined);
    if (!standing) return undefined;
    const slot = this.free.pop() ?? this.slotCount++;
    this.policy.add(slot, candidate, standing);
    this.byKey.add(slot, candidate.fingerprint);
    this.byName.add(slot, name);
    this.details.set(slot, detail);
    this.starts.set(slot, span.start);
    this.lengths.set(slot, length);
    this.confirmedAt.set(slot, NEVER_CONFIRMED);
    this.serials.set(slot, isInherited ? --this.inherited : ++this.lastSerial);
    return this.entryAt(slot);
  }

  remove(slot: Slot): void {
    this.onRemove(slot);
    if (!this.lingering.delete(slot)) this.policy.remove(slot);
    this.byKey.remove(slot);
    this.byName.remove(slot);
    this.serials.set(slot, 0);
    this.free.push(slot);
  }

  /** Removes a record once no response needs it. */
  retire(slot: Slot): void {
    if (!this.isPinned(slot)) this.remove(slot);
    else if (!this.lingering.has(slot)) {
      this.policy.remove(slot);
      this.lingering.add(slot);
    }
  }

  removeUnpinned(): void {
    for (const slot of this.lingering) this.retire(slot);
  }

  isLingering(slot: Slot): boolean {
    return this.lingering.has(slot);
  }

  /** Returns the function that ends the pin. */
  pin(source: ContentSource, span: Span): () => void {
    const id = contentId(source);
    const pins = this.pins.get(id) ?? new Set();
    this.pins.set(id, pins.add(span));
    return () => {
      if (pins.delete(span) && pins.size === 0) this.pins.delete(id);
    };
  }

  touch(slot: Slot): void {
    if (!this.lingering.has(slot)) this.policy.touch(slot);
  }

  entryAt(slot: Slot): Entry {
    return { slot, serial: this.serials.get(slot) };
  }

  isCurrent({ slot, serial }: Entry): boolean {
    return this.serials.get(slot) === serial;
  }

  /** Whether the record has been read more than once, or is pinned by a response. */
  isWanted(slot: Slot): boolean {
    return this.isPinned(slot) || this.policy.standingOf(slot).rank >= REUSED;
  }

  lengthOf(slot: Slot): number {
    return this.lengths.get(slot);
  }

  /** The heads and blocks of an object. */
  slotsOf(name: string): Slot[] {
    const [hash, slots] = [fingerprint(name), [] as Slot[]];
    for (let slot = this.byName.find(hash); slot !== NO_SLOT; slot = this.byName.find(hash, slot)) slots.push(slot);
    return slots;
  }

  /** The `contentId` of a block. Undefined for a head. */
  contentOf(slot: Slot): number | undefined {
    return this.starts.get(slot) === HEAD.start ? undefined : this.details.get(slot);
  }

  /** The byte range of a block. Undefined if it was written with a different block size. */
  spanOf(slot: Slot, blockAt: (offset: number) => Span): Span | undefined {
    const span = blockAt(this.starts.get(slot));
    return keyHash(this.details.get(slot), span) === this.byKey.hashes.get(slot) ? span : undefined;
  }

  private isPinned(slot: Slot): boolean {
    const pins = this.pins.get(this.contentOf(slot) ?? Number.NaN) ?? [];
    const start = this.starts.get(slot);
    // A record is a little longer than its block, which does no harm here.
    for (const pin of pins) if (overlap(pin, { start, end: start + this.lengthOf(slot) }) > 0) return true;
    return false;
  }
}

export function contentId(source: ContentSource): number {
  return hashesOf(blockKey(source, { start: 0, end: 0 })).detail;
}

function hashesOf(key: string): { name: number; detail: number; span: Span } {
  const block = parseBlockKey(key);
  const detail = fingerprint(block?.content ?? key, DETAIL_SEED);
  return { name: fingerprint(nameInKey(key)), detail, span: block ?? HEAD };
}

function keyHash(detail: number, { start, end }: Span): number {
  return mix(mix(mix(detail ^ start) ^ (start / 2 ** 32)) ^ end);
}
