import type { Signal } from '../../lib/async/cancellation.ts';
import type { Clock } from '../../lib/async/clock.ts';
import { Blocks } from '../../lib/blocks/blocks.ts';
import { blockFootprint, headFootprint } from '../../lib/blocks/footprint.ts';
import { isBlockKey, nameInKey, SMALL_OBJECT_BYTES, sameBlocks } from '../../lib/blocks/layout.ts';
import type { Block } from '../../lib/blocks/shelf.ts';
import { Cache, type LoadTicket, type Quota, type RemovalCause } from '../../lib/cache/index.ts';
import type { NodeStats } from '../../lib/fleet/peer.ts';
import { Shares } from '../../lib/fleet/shares.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { diskBufferBytes, type Footprint, inFlightBytes, Scale } from '../../lib/memory/plan.ts';
import { type Content, sameContent } from '../../lib/s3/content.ts';
import { errorCodeOf } from '../../lib/s3/error-document.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Instruments } from '../../lib/telemetry/instruments.ts';
import type { Holdings } from '../accounts.ts';
import type { Rules } from '../rules.ts';
import { Absences } from './absences.ts';
import { Census } from './census.ts';
import type { Disk } from './disk/disk.ts';
import type { DiskHeads } from './disk/heads.ts';
import { type HeadEntry, type HeadFetch, NEVER_CONFIRMED } from './head-entry.ts';
import { SharedFetches } from './shared-fetches.ts';

type Fetch = (previous: HeadEntry | undefined, signal: Signal) => Promise<HeadFetch>;

/** Thrown from a load when the store is down, because the cache keeps the old value if a load throws. */
class Outage {
  constructor(readonly found: HeadFetch) {}
}

type Stored = HeadFetch | Block;

export type MemorySettings = Pick<
  Settings,
  | 'CACHE_MAX_SIZE_BYTES'
  | 'CACHE_MAX_ENTRIES'
  | 'CACHE_SHARDS'
  | 'CACHE_TTI_SECONDS'
  | 'CACHE_NEGATIVE_TTL_SECONDS'
  | 'CACHE_STALE_IF_ERROR_SECONDS'
>;

/** The disk tier, on a node that has one. */
export interface Below {
  disk: Disk;
  heads: DiskHeads;
}

/** The most that shrinking evicts in one turn of the event loop: a few thousand of the smallest entries. */
const SHRINK_STEP_BYTES = 4 * MiB;

type Limit = 'size' | 'rule' | 'entries' | 'heap' | 'container';

/**
 * A node's memory cache: heads (objects' metadata) and blocks under one budget. It can drop one object's entries
 * without a scan. Whatever it stores or drops, the disk does too.
 */
export class Memory {
  readonly blocks: Blocks;
  /** Evictions, by the limit that forced them. */
  readonly evictionLimits: Partial<Record<Limit, number>> = {};
  /** Called when a large object's content is deleted, purged or replaced. No `content` means any of its contents. */
  onContentGone: (name: string, content?: Content) => void = () => {};
  private readonly cache: Cache<string, Stored>;
  private readonly absent: Absences;
  private readonly fetches: SharedFetches<Stored>;
  private readonly census = new Census(() => this.readsOfHeads());
  private removedFromMemory = 0;
  /** What `blocks` may use now. It lags behind the budget while that shrinks. */
  private cacheBytes: number;
  private cancelShrinking: (() => void) | undefined;
  private readonly clock: Clock;
  /** The part of the budget that cached listings use. */
  private lentBytes = 0;
  /** Counts purges of missing keys. A 404 is not remembered if one happened while it was being fetched. */
  private purgesOfMissing = 0;
  private scale: Scale;
  private shares = Shares.NONE;
  private quotaOf: ((group: string) => Quota | undefined) | undefined;
  private ttiMs = Infinity;
  private maxBytes: number;
  private allowedBytes: number;

  constructor(
    private readonly settings: MemorySettings,
    private readonly rules: Rules,
    { clock, metrics }: Pick<Instruments, 'clock' | 'metrics'>,
    private readonly below?: Below,
  ) {
    this.clock = clock;
    this.maxBytes = this.allowedBytes = settings.CACHE_MAX_SIZE_BYTES;
    this.scale = new Scale(this.maxBytes);
    const weigh = (key: string, value: Stored): number => this.scale.weigh(footprintOf(key, value));
    // Blocks never go stale. A large object's head is kept past its TTL too, so that its blocks can be reused.
    const lifetime = (key: string, value: Stored): number =>
      value.kind === 'block' || isLarge(value)
        ? Infinity
        : rules.for(nameInKey(key)).ttlMs + (value.kind === 'head' ? settings.CACHE_STALE_IF_ERROR_SECONDS * 1000 : 0);
    const expiry = { onCreate: lifetime, onUpdate: lifetime };
    this.absent = new Absences(settings, rules, weigh, clock);
    const maxWeight = this.maxBytes - this.absent.maxBytes;
    this.cacheBytes = maxWeight;
    this.cache = new Cache<string, Stored>({
      maxWeight,
      maxEntries: settings.CACHE_MAX_ENTRIES,
      shards: settings.CACHE_SHARDS,
      expiry,
      clock,
      weigh,
      pathOf: nameInKey,
      groupOf: (key) => this.shares.groupOf(key),
      quotaOf: (group) => this.quotaOf?.(group),
      counts: (_, value) => value.kind === 'head',
      // Remember that an object says no-store, or each read of it would cost the store two requests.
      admit: (_, value) => value.kind === 'head' || value.kind === 'block' || saysNoStore(value),
      onRemove: (key, value, cause) => {
        metrics.count('cache.eviction', 1, cause);
        this.removed(key, value, cause);
      },
    });
    this.fetches = new SharedFetches(this.cache);
    this.blocks = new Blocks(this.cache, maxWeight, inFlightBytes(this.maxBytes), clock, below?.disk);
    this.review(false);
    if (!below) return;
    below.disk.onTick = (): void => {
      below.heads.settleDue();
      this.resize(this.allowedBytes);
    };
  }

  get sizeBytes(): number {
    return this.cache.weight + this.absent.sizeBytes + this.indexBytes + this.lentBytes;
  }

  get objectCount(): number {
    return this.cache.count;
  }

  /** How many entries have left memory or the disk so far. It measures the work of a change. */
  get removals(): number {
    return this.removedFromMemory + (this.below?.disk.index.removals ?? 0);
  }

  get holdings(): Holdings {
    return { memoryBytes: this.cache.groupWeights, diskBytes: this.below?.disk.index.groupBytes ?? new Map() };
  }

  /** Takes up the settings and the rules as they are now, and keeps whatever still fits. */
  reload(): void {
    const { CACHE_MAX_SIZE_BYTES: maxBytes } = this.settings;
    const isResized = maxBytes !== this.maxBytes;
    if (isResized) {
      this.maxBytes = this.allowedBytes = maxBytes;
      this.scale = new Scale(maxBytes);
      this.blocks.fitRoom(maxBytes);
    }
    this.absent.reload();
    this.resize(this.allowedBytes);
    this.review(isResized);
  }

  /** Growing takes effect at once, and shrinking by much takes several turns of the event loop. */
  resize(maxBytes: number): void {
    this.allowedBytes = maxBytes;
    if (this.cancelShrinking) return;
    const forDisk = this.below ? this.indexBytes + diskBufferBytes(this.maxBytes) : 0;
    const target = Math.max(0, maxBytes - this.absent.maxBytes - forDisk - this.lentBytes);
    const unused = this.cache.limits.maxWeight - this.cache.weight;
    this.cacheBytes = Math.max(target, this.cacheBytes - unused - SHRINK_STEP_BYTES);
    if (this.cacheBytes > target)
      this.cancelShrinking = this.clock.after(0, () => {
        this.cancelShrinking = undefined;
        this.resize(this.allowedBytes);
      });
    this.blocks.resize(this.cacheBytes);
  }

  lend(bytes: number): void {
    this.lentBytes = bytes;
    this.resize(this.allowedBytes);
  }

  /** The stored head, or remembered 404, if it `suits`. */
  lookUp(key: string, suits: (found: HeadFetch) => boolean, countsAsUse = true): HeadFetch | undefined {
    const absence = this.absent.get(key);
    if (absence && suits(absence)) return absence;
    const found = (countsAsUse ? this.cache.get(key) : this.cache.peek(key)) as HeadFetch | undefined;
    if (found && countsAsUse) this.below?.disk.touch(key);
    return found && suits(found) ? found : undefined;
  }

  hasOrFetches(key: string): boolean {
    return this.cache.has(key) || this.cache.loading(key) || this.isOnlyOnDisk(key);
  }

  isOnlyOnDisk(key: string): boolean {
    return this.below !== undefined && !this.cache.has(key) && this.below.disk.has(key);
  }

  /** Loads a head from the disk into memory, where the next fetch can compare its result with it. */
  async recall(key: string): Promise<HeadEntry | undefined> {
    const record = await this.below?.disk.read(key);
    const found = this.peekHead(key) ?? (record && this.below?.heads.toHeadEntry(record));
    if (found && !this.cache.has(key) && !this.cache.loading(key) && this.cache.set(key, found))
      this.fetches.track(key);
    return found;
  }

  /** The head in memory or on the disk. This does not count as a use of it. */
  async inspectHead(key: string): Promise<{ found: HeadEntry | undefined; onDisk: boolean }> {
    const record = this.isOnlyOnDisk(key) ? await this.below?.disk.read(key, false) : undefined;
    const found = this.peekHead(key) ?? (record && this.below?.heads.toHeadEntry(record));
    return { found, onDisk: this.below?.disk.has(key) ?? false };
  }

  /** Runs a fetch, or joins one that is running for this key. It continues while any caller waits. */
  async fetch(key: string, suits: (found: HeadFetch) => boolean, fetch: Fetch, signal?: Signal): Promise<HeadFetch> {
    const load = (ticket: LoadTicket, shared: Signal): Promise<HeadFetch> => this.load(key, ticket, fetch, shared);
    try {
      return (await this.fetches.share(key, (found) => suits(found as HeadFetch), load, signal)) as HeadFetch;
    } catch (error) {
      if (error instanceof Outage) return error.found;
      throw error;
    }
  }

  /** Finds the same content in another head of the object, to reuse its edition. Checking a few heads is enough. */
  knownContent(name: string, content: Content): Content | undefined {
    const [first, second] = this.fetches.keysOf(name);
    return [name, first ?? name, second ?? name]
      .map((key) => this.peekHead(key)?.head.content)
      .find((it) => it && sameContent(it, content));
  }

  peekHead(key: string): HeadEntry | undefined {
    const found = this.cache.peek(key);
    return found?.kind === 'head' ? found : undefined;
  }

  /** The cache keys in memory, in short lists to pause between. */
  *keySlices(): Generator<string[]> {
    for (const slice of this.cache.slices()) yield slice.map(([key]) => key);
  }

  rankOf(key: string): number | undefined {
    return this.cache.rankOf(key);
  }

  /** Keeps a head from another node, unless this one knows as much. Without a `rank` it counts as newly read. */
  adoptHead(key: string, found: HeadEntry, rank: number | undefined): boolean {
    const previous = this.peekHead(key);
    const knownAt = previous?.fetchedAt ?? this.below?.heads.confirmedAt(key);
    const isNews = knownAt === undefined || (knownAt === NEVER_CONFIRMED && found.fetchedAt > knownAt);
    if (!isNews || this.cache.loading(key) || this.absent.cache?.has(key)) return false;
    if (previous && supersedes(found, previous)) this.contentGone(nameInKey(key), previous);
    this.below?.heads.put(key, found, previous);
    const isInMemory = rank === undefined ? this.cache.set(key, found) : this.cache.adopt(key, found, rank);
    if (isInMemory) this.fetches.track(key);
    return isInMemory || found.diskSerial !== undefined;
  }

  /** Frees the memory of an entry that another node has now. The disk keeps it, in case it comes back. */
  release(key: string): boolean {
    return this.cache.delete(key);
  }

  hottest(count: number): Promise<NodeStats['hottest']> {
    return this.census.hottest(count);
  }

  /** The disk's index does not hold names, so with anything on the disk a prefix is not known to be empty. */
  async hasNothing(name: string, isPrefix = false): Promise<boolean> {
    const index = this.below?.disk.index;
    if (isPrefix) return !index?.size && this.census.hasNothingUnder(name);
    const [variant] = this.fetches.keysOf(name);
    return variant === undefined && !index?.hasAnyOf(name) && !this.blocks.hasAnyOf(name);
  }

  /** Drops an object's heads and blocks, and keeps running fetches from caching it. Returns whether any was cached. */
  drop(name: string): boolean {
    this.absent.cache?.delete(name);
    const keys = [name, ...this.fetches.keysOf(name)];
    const large = keys.flatMap((key) => this.peekHead(key) ?? []).filter(isLarge);
    const content = large[0]?.head.content;
    const isUnknown = this.below && !this.peekHead(name) && this.below.disk.hasBlocksOf(name);
    if (isUnknown || large.some(({ head }) => !sameBlocks(head.content, content as Content))) this.onContentGone(name);
    else if (content) this.onContentGone(name, content);
    // This drops the object's heads from the disk too.
    const hadBlocks = this.blocks.drop(name);
    return keys.filter((key) => this.cache.delete(key)).length > 0 || hadBlocks;
  }

  dropHeadIfStamped(key: string, stamp: string): void {
    const entry = this.peekHead(key);
    if (entry?.head.stamp !== stamp) return;
    this.contentGone(nameInKey(key), entry);
    this.below?.disk.remove(key);
    this.cache.delete(key);
  }

  /** Like `drop`, for every object with this prefix. It takes effect at once, and frees the memory bit by bit. */
  dropUnder(prefix: string): void {
    this.absent.cache?.deleteUnder(prefix);
    this.below?.disk.purge(prefix);
    this.cache.deleteUnder(prefix);
  }

  dropMissingUnder(prefix: string): void {
    this.purgesOfMissing++;
    this.absent.cache?.deleteUnder(prefix);
  }

  /** Drops the heads of the objects that match from memory, and distrusts those on the disk. */
  dropWhere(matches: (name: string) => boolean): void {
    this.absent.cache?.deleteWhere(matches);
    this.below?.heads.distrust(matches);
    this.cache.deleteWhere((key) => !isBlockKey(key) && matches(nameInKey(key)));
  }

  close(): void {
    this.cancelShrinking?.();
    this.cache.close();
    this.absent.cache?.close();
  }

  /** The disk's index counts against the memory budget. */
  private get indexBytes(): number {
    return this.below?.disk.index.memoryBytes ?? 0;
  }

  private review(isResized: boolean): void {
    const { CACHE_TTI_SECONDS, CACHE_MAX_ENTRIES: maxEntries = Infinity } = this.settings;
    const [{ shares }, ttiMs] = [this.rules, CACHE_TTI_SECONDS * 1000 || Infinity];
    this.below?.disk.reload(shares);
    if (!isResized && shares === this.shares && ttiMs === this.ttiMs) return;
    [this.shares, this.ttiMs] = [shares, ttiMs];
    this.quotaOf = shares.quotasIn({ maxWeight: this.maxBytes, maxEntries });
    this.cache.review({ ttiMs });
  }

  private async load(key: string, ticket: LoadTicket, fetch: Fetch, signal: Signal): Promise<HeadFetch> {
    const [previous, purgesBefore] = [this.peekHead(key), this.purgesOfMissing];
    this.absent.cache?.delete(key);
    const found = await fetch(previous, signal);
    if (found.kind !== 'head' && found.isOutage) throw new Outage(found);
    if (ticket.voided) return found;
    if (key === nameInKey(key) && isNoSuchKey(found) && purgesBefore === this.purgesOfMissing)
      this.absent.add(key, found);
    if (previous && supersedes(found, previous)) this.contentGone(nameInKey(key), previous);
    if (found.kind === 'head') this.below?.heads.put(key, found, previous);
    else this.below?.disk.remove(key);
    return found;
  }

  private *readsOfHeads(): Generator<NodeStats['hottest']> {
    for (const slice of this.cache.slices()) {
      const heads: NodeStats['hottest'] = [];
      for (const [key, value] of slice)
        if (value.kind === 'head') heads.push({ name: nameInKey(key), reads: value.reads });
      yield heads;
    }
  }

  private contentGone(name: string, entry: HeadEntry): void {
    if (!isLarge(entry)) return;
    this.blocks.drop(name, entry.head.content);
    this.onContentGone(name, entry.head.content);
  }

  private removed(key: string, value: Stored, cause: RemovalCause): void {
    this.removedFromMemory++;
    if (cause === 'size') {
      const limit = this.limitBehind(footprintOf(key, value));
      this.evictionLimits[limit] = (this.evictionLimits[limit] ?? 0) + 1;
    }
    if (value.kind === 'block') this.blocks.removed(value, cause);
    else this.fetches.untrack(key);
  }

  private limitBehind(evicted: Footprint): Limit {
    if (this.cache.quotaEvictions > (this.evictionLimits.rule ?? 0)) return 'rule';
    if (this.cache.count >= this.cache.limits.maxEntries) return 'entries';
    if (this.allowedBytes < this.maxBytes) return 'container';
    return this.scale.isBoundByHeap(evicted) ? 'heap' : 'size';
  }
}

function isLarge(found: HeadFetch): boolean {
  return found.kind === 'head' && found.head.content.size > SMALL_OBJECT_BYTES;
}

function supersedes(found: HeadFetch, previous: HeadEntry): boolean {
  if (found.kind === 'head') return !sameContent(found.head.content, previous.head.content);
  return saysNoStore(found) || (found.kind === 'store-error' && found.status === 404);
}

function saysNoStore(found: HeadFetch): boolean {
  return found.kind === 'refusal' && found.reason === 'no-store';
}

/** A 404 to a HEAD has no body, so a missing bucket counts as a missing key. Creating the bucket purges those. */
function isNoSuchKey(found: HeadFetch): boolean {
  return (
    found.kind === 'store-error' && found.status === 404 && (!found.body || errorCodeOf(found.body) === 'NoSuchKey')
  );
}

function footprintOf(key: string, value: Stored): Footprint {
  if (value.kind === 'block') return blockFootprint(key, value.data);
  if (value.kind === 'head') return headFootprint(key, [value.head.headers, value.head.checksums], value.body);
  return value.kind === 'refusal' ? headFootprint(key, [], undefined) : headFootprint(key, [value.headers], value.body);
}
