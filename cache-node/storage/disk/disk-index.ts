import { blockKey, MAX_BLOCK_BYTES, nameInKey, parseBlockKey } from '../../../lib/blocks/layout.ts';
import type { Pin } from '../../../lib/blocks/pin.ts';
import { Column, NO_SLOT, type Slot } from '../../../lib/cache/columns.ts';
import { fingerprint } from '../../../lib/cache/fingerprint.ts';
import type { CacheLimits, Quota } from '../../../lib/cache/options.ts';
import { Policy } from '../../../lib/cache/policy.ts';
import { REUSED } from '../../../lib/cache/s3-fifo.ts';
import { Shares } from '../../../lib/fleet/shares.ts';
import { mix } from '../../../lib/hashing/mix.ts';
import { MiB } from '../../../lib/memory/bytes.ts';
import type { ContentSource } from '../../../lib/s3/content.ts';
import { lengthOf, overlap, type Span } from '../../../lib/s3/range.ts';
import { MAX_VARIANTS, NEVER_CONFIRMED } from '../head-entry.ts';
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
/** A content's blocks are grouped by the stretch of this length in which they start, so any range can be found. */
const STRETCH_BYTES = MiB;
/** Up to this many stretches are looked up one by one. For more, it is quicker to go through the object's blocks. */
const MAX_LOOKUPS = 4096;
/** An object's variants are spread over this many groups. Bounding each bounds them all, with no count to keep. */
const VARIANT_GROUPS = 64;
/** Below this share of its limit, the index leaves enough dead space in the files to do without dropping a record. */
const ROOMY_BELOW = 0.9;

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
  /** How many records have been removed so far. */
  removals = 0;
  private inherited = 0;
  private shares = Shares.NONE;
  private quotaOf: ((group: string) => Quota | undefined) | undefined;
  private readonly policy: Policy;
  /** Small groups of records, in which a key or a range is looked for. */
  private readonly byGroup = new Chains();
  /** An object's heads are under the hash of its name, and its blocks under the complement of that. */
  private readonly byName = new Chains();
  /** A hash of a head's key, or of the content that a block belongs to. */
  private readonly details = new Column(Int32Array);
  private readonly starts = new Column(Float64Array);
  private readonly spanLengths = new Column(Int32Array);
  private readonly lengths = new Column(Int32Array);
  private readonly serials = new Column(Float64Array);
  private readonly free: Slot[] = [];
  private slotCount = 0;
  /** The same pins that keep blocks in memory, by content id. */
  private readonly pins = new Map<number, Set<Pin>>();
  /** Blocks that were evicted or dropped, and that only a pin keeps. */
  private readonly lingering = new Set<Slot>();

  constructor(limits: Required<CacheLimits>) {
    this.policy = new Policy(
      limits,
      (slot) => this.retire(slot),
      (group) => this.quotaOf?.(group),
    );
  }

  get size(): number {
    return this.policy.size;
  }

  /** Counts every slot ever used, because the arrays never shrink. */
  get memoryBytes(): number {
    return this.slotCount * INDEX_ENTRY_BYTES;
  }

  get groupBytes(): Map<string, number> {
    return this.policy.groupWeights;
  }

  /** The arrays never shrink, so evicting below their size would free no memory. */
  limitEntries(wanted: number): void {
    this.policy.resize({ ...this.policy.limits, maxEntries: Math.max(wanted, this.slotCount) });
  }

  /** Returns whether the rules' quotas have changed with it, as after `follow`. */
  limitBytes(maxWeight: number): boolean {
    this.policy.resize({ ...this.policy.limits, maxWeight });
    if (this.shares.hasQuotas) this.renewQuotas();
    return this.shares.hasQuotas;
  }

  /** Returns whether the shares are new. Each record then has to be given to `reassign`. */
  follow(shares: Shares): boolean {
    if (shares === this.shares) return false;
    this.shares = shares;
    this.renewQuotas();
    return true;
  }

  reassign(slot: Slot, key: string): void {
    if (!this.lingering.has(slot)) this.policy.reassign(slot, this.shares.groupOf(key));
  }

  find(key: string): Slot | undefined {
    const { name, group, detail, span } = hashesOf(key);
    for (let slot = this.byGroup.find(group); slot !== NO_SLOT; slot = this.byGroup.find(group, slot)) {
      const isSame = this.details.get(slot) === detail && this.starts.get(slot) === span.start;
      if (isSame && this.spanLengths.get(slot) === lengthOf(span) && this.byName.hashes.get(slot) === name) return slot;
    }
    return undefined;
  }

  /** The key must not be in the index. Undefined if the eviction policy does not admit it. */
  add(key: string, length: number, isInherited = false): Entry | undefined {
    const { name, group, detail, span } = hashesOf(key);
    const rivals = span === HEAD ? this.byGroup.all(group) : [];
    if (rivals.length >= MAX_VARIANTS / VARIANT_GROUPS)
      this.retire(rivals.reduce((a, b) => (this.serials.get(a) < this.serials.get(b) ? a : b)));
    const candidate = {
      weight: length + listedBytes(key),
      count: 1,
      fingerprint: keyHash(detail, span),
      group: this.shares.groupOf(key),
    };
    const placement = this.policy.admit(candidate);
    if (!placement) return undefined;
    const slot = this.free.pop() ?? this.slotCount++;
    this.policy.add(slot, candidate, placement);
    this.byGroup.add(slot, group);
    this.byName.add(slot, name);
    this.details.set(slot, detail);
    this.starts.set(slot, span.start);
    this.spanLengths.set(slot, lengthOf(span));
    this.lengths.set(slot, length);
    this.confirmedAt.set(slot, NEVER_CONFIRMED);
    this.serials.set(slot, isInherited ? --this.inherited : ++this.lastSerial);
    return this.entryAt(slot);
  }

  remove(slot: Slot): void {
    this.onRemove(slot);
    if (!this.lingering.delete(slot)) this.policy.remove(slot);
    this.byGroup.remove(slot);
    this.byName.remove(slot);
    this.serials.set(slot, 0);
    this.free.push(slot);
    this.removals++;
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
  pin(source: ContentSource, pin: Pin): () => void {
    const id = contentId(source);
    const pins = this.pins.get(id) ?? new Set();
    this.pins.set(id, pins.add(pin));
    return () => {
      if (pins.delete(pin) && pins.size === 0) this.pins.delete(id);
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

  /** Whether the record has been read more than once. */
  isReused(slot: Slot): boolean {
    return this.policy.standingOf(slot).rank >= REUSED;
  }

  /** Whether the record has to outlive its file: it is in a reserve, or limits have left room for it. */
  isOwedRoom(slot: Slot): boolean {
    if (!this.shares.hasQuotas || this.lingering.has(slot)) return false;
    return this.policy.isReserved(slot) || this.policy.weight < this.policy.limits.maxWeight * ROOMY_BELOW;
  }

  lengthOf(slot: Slot): number {
    return this.lengths.get(slot);
  }

  hasAnyOf(name: string): boolean {
    return this.headsOf(name, 1).length > 0 || this.blocksOf(name, 1).length > 0;
  }

  headsOf(name: string, limit?: number): Slot[] {
    return this.byName.all(fingerprint(name), limit);
  }

  blocksOf(name: string, limit?: number): Slot[] {
    return this.byName.all(~fingerprint(name), limit);
  }

  /** The blocks of one content that overlap the span, whatever their lengths. */
  blocksIn(source: ContentSource, span: Span): Slot[] {
    const [id, name] = [contentId(source), ~fingerprint(source.name)];
    const [first, last] = [stretchAt(Math.max(0, span.start - MAX_BLOCK_BYTES)), stretchAt(span.end)];
    const slots = last - first > MAX_LOOKUPS ? this.byName.all(name) : [];
    if (last - first <= MAX_LOOKUPS)
      for (let stretch = first; stretch <= last; stretch++) slots.push(...this.byGroup.all(groupOf(id, stretch)));
    return slots.filter(
      (slot) =>
        this.contentOf(slot) === id && this.byName.hashes.get(slot) === name && overlap(this.spanOf(slot), span) > 0,
    );
  }

  /** The `contentId` of a block. Undefined for a head. */
  contentOf(slot: Slot): number | undefined {
    return this.starts.get(slot) === HEAD.start ? undefined : this.details.get(slot);
  }

  /** The byte range of a block. */
  spanOf(slot: Slot): Span {
    const start = this.starts.get(slot);
    return { start, end: start + this.spanLengths.get(slot) };
  }

  isPinned(slot: Slot): boolean {
    const pins = this.pins.get(this.contentOf(slot) ?? Number.NaN) ?? [];
    for (const pin of pins) if (pin.keeps(this.spanOf(slot))) return true;
    return false;
  }

  private renewQuotas(): void {
    this.quotaOf = this.shares.quotasIn(this.policy.limits);
    this.policy.forgetQuotas();
  }
}

export function contentId(source: ContentSource): number {
  return hashesOf(blockKey(source, { start: 0, end: 0 })).detail;
}

function hashesOf(key: string): { name: number; group: number; detail: number; span: Span } {
  const [block, name] = [parseBlockKey(key), nameInKey(key)];
  const [detail, ofName] = [fingerprint(block?.content ?? key, DETAIL_SEED), fingerprint(name)];
  if (block) return { name: ~ofName, group: groupOf(detail, stretchAt(block.start)), detail, span: block };
  const group = groupOf(ofName, key === name ? VARIANT_GROUPS : (detail >>> 0) % VARIANT_GROUPS);
  return { name: ofName, group, detail, span: HEAD };
}

function stretchAt(offset: number): number {
  return Math.floor(offset / STRETCH_BYTES);
}

function groupOf(hash: number, number: number): number {
  return mix(hash ^ mix(number)) | 0;
}

function keyHash(detail: number, { start, end }: Span): number {
  return mix(mix(mix(detail ^ start) ^ (start / 2 ** 32)) ^ end);
}
