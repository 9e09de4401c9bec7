import type { Signal } from '../lib/async/cancellation.ts';
import type { Contents } from '../lib/blocks/contents.ts';
import { headKey, stripeEnd } from '../lib/blocks/layout.ts';
import type * as peer from '../lib/fleet/peer.ts';
import { addCounts } from '../lib/fleet/tally.ts';
import type { Content } from '../lib/s3/content.ts';
import type { Settings } from '../lib/settings/settings.ts';
import { WorkingSet } from '../lib/telemetry/working-set.ts';
import type { Context } from '../lib/wiring/context.ts';
import { BlockService } from './block-service.ts';
import { Changes } from './changes.ts';
import { Failures, withDocument } from './fetch/failures.ts';
import { FromDisk } from './fetch/from-disk.ts';
import { FromOwner } from './fetch/from-owner.ts';
import { FromStore } from './fetch/from-store.ts';
import { HeadFetcher, headSettings } from './fetch/head-fetcher.ts';
import { Loader } from './fetch/loader.ts';
import { Warmer } from './fetch/warmer.ts';
import { Holds } from './holds.ts';
import { RuleAgreement } from './listings/agreement.ts';
import { Listings } from './listings/listings.ts';
import { localContents } from './local-contents.ts';
import { ALONE, type Ownership } from './membership/ownership.ts';
import { Rules } from './rules.ts';
import { Disk } from './storage/disk/disk.ts';
import type { Folder } from './storage/disk/folder.ts';
import { DiskHeads } from './storage/disk/heads.ts';
import type { HeadEntry, HeadFetch } from './storage/head-entry.ts';
import { type Below, Memory } from './storage/memory.ts';

/** All optional. By default a node is the whole fleet and has no disk. */
export interface Surroundings {
  ownership?: Ownership;
  peers?: peer.Peers;
  folder?: Folder | undefined;
}

const WARMED_SHARE_OF_CACHE = 1 / 4;

const BUSY: peer.Refusal = { kind: 'refusal', reason: 'busy' };

/** A cache node, with no transport: gRPC serves this, and a lone `serve` calls it directly. */
export class CacheNode implements peer.Peer {
  readonly memory: Memory;
  /** For a front end in this process. */
  readonly contents: Contents;
  private readonly below: Below | undefined;
  private readonly rules: Rules;
  private readonly holds: Holds;
  private readonly loader: Loader;
  private readonly blockService: BlockService;
  private readonly headFetcher: HeadFetcher;
  private readonly agreement: RuleAgreement;
  private readonly listings: Listings;
  private readonly warmer: Warmer;
  private readonly changes: Changes;
  private readonly workingSet = new WorkingSet();
  /** Counts from front ends, kept for `stats`. The front ends publish the metric themselves. */
  private readonly bypassReasons: Record<string, number> = {};
  private readonly settings: Settings;
  private readonly context: Context;
  private readonly ownership: Ownership;

  constructor(settings: Settings, context: Context, { ownership = ALONE, peers, folder }: Surroundings = {}) {
    this.settings = settings;
    this.context = context;
    this.ownership = ownership;
    this.rules = new Rules(settings);
    if (folder) {
      const disk = new Disk(folder, settings, context);
      const isOwner = (name: string): boolean => !this.refusalFor(name);
      this.below = { disk, heads: new DiskHeads(disk, headSettings(settings), isOwner, context.clock) };
    }
    this.memory = new Memory(settings, this.rules, context, this.below);
    this.holds = new Holds(context.clock);

    const { rules, memory } = this;
    const { clock, metrics } = context;
    const { blocks } = memory;
    const failures = new Failures(context);
    const otherAt = (address: string | undefined): peer.Peer | undefined => (address ? peers?.get(address) : undefined);
    const sources = {
      disk: this.below && new FromDisk(this.below.disk, blocks, clock),
      owner: new FromOwner(blocks.room, (name) => otherAt(ownership.otherFor(name, 0))),
      store: new FromStore(blocks.room, failures, settings, context),
    };
    this.loader = new Loader({ blocks, ...sources }, clock);
    this.contents = localContents(this.loader);
    this.blockService = new BlockService(this.loader, clock);
    this.headFetcher = new HeadFetcher(settings, this.loader, failures, context);

    const nodeAt = (address: string | undefined): peer.Peer => otherAt(address) ?? this;
    const others = (): peer.Peer[] => ownership.others()?.map(nodeAt) ?? [];
    this.agreement = new RuleAgreement(rules.listPrefixes, others, clock);
    const listingParts = { rules, ownership, agreement: this.agreement, failures, memory };
    this.listings = new Listings(listingParts, settings.CACHE_MAX_SIZE_BYTES, context);
    const warmerParts = {
      nodeFor: (name: string, stripe: number): peer.Peer => nodeAt(ownership.otherFor(name, stripe)),
      isBusy: (): boolean => memory.blocks.room.spare === 0,
      maxBytes: Math.max(settings.CACHE_MAX_SIZE_BYTES, settings.CACHE_DISK_SIZE_BYTES ?? 0) * WARMED_SHARE_OF_CACHE,
    };
    this.warmer = new Warmer(warmerParts, metrics);
    const onCreated = (name: string): void => {
      if (rules.for(name).warmOnWrite) this.warmer.offer(name);
    };
    this.changes = new Changes({ memory, holds: this.holds, listings: this.listings, ownership, onCreated }, metrics);
    memory.onContentGone = (name, content): void => {
      if (content && content.size <= stripeEnd(0, settings.CACHE_BLOCK_SIZE_BYTES)) return;
      // Best effort: a node that misses this only keeps unused blocks until they are evicted.
      for (const other of others())
        other.forget({ name, versionId: '', stamp: '', content: content ?? null }).catch(() => {});
    };

    metrics.gauge('cache.size_bytes', () => this.memory.sizeBytes);
    metrics.gauge('cache.object_count', () => this.memory.objectCount);
    metrics.gauge('cache.estimated_unique_keys', () => this.workingSet.uniqueKeys);
    metrics.gauge('cache.estimated_unique_bytes', () => this.workingSet.uniqueBytes);
  }

  async read(request: peer.ReadRequest, signal?: Signal): Promise<peer.ReadReply> {
    const rule = this.rules.for(request.name);
    const refusal = this.refusalFor(request.name, rule);
    if (refusal) return request.lastKnown && refusal.reason === 'no-lease' ? this.lastKnown(request, refusal) : refusal;

    const { ttlMs, revalidate } = rule;
    const now = this.context.clock.now();
    // To see every write from before it began, a revalidating read accepts only a fetch that starts after now.
    const tooOld = request.refresh || revalidate ? this.headFetcher.sequence : 0;
    const isStale = (found: HeadFetch): boolean =>
      found.sequence <= tooOld || (found.kind === 'head' && found.fetchedAt + ttlMs <= now);
    const suits = (found: HeadFetch): boolean => !isStale(found) && this.headFetcher.suits(found, request);
    const key = headKey(request);
    const stored = this.memory.lookUp(key, suits);
    if (stored) return this.toReply(stored, request, 'stored', now);
    const recalled = this.memory.isOnlyOnDisk(key) ? await this.memory.recall(key) : undefined;
    if (recalled && suits(recalled)) return this.toReply(recalled, request, 'stored', now);
    if (request.lastKnown) return this.lastKnown(request, BUSY);
    if (request.cachedOnly) return BUSY;
    const fetch = (previous: HeadEntry | undefined, shared: Signal): Promise<HeadFetch> =>
      this.fetchHead(request, previous, previous !== undefined && isStale(previous), shared);
    return this.toReply(await this.memory.fetch(key, suits, fetch, signal), request, 'fetched', now);
  }

  blocks(request: peer.BlocksRequest, signal?: Signal): Promise<peer.BlocksReply> {
    return this.blockService.blocks(request, this.ownership.hasLease(), signal);
  }

  list(request: peer.ListRequest, signal?: Signal): Promise<peer.ListReply> {
    return this.listings.read(request, signal);
  }

  async pin(request: peer.PinRequest): Promise<peer.PinReply> {
    return this.blockService.pin(request);
  }

  async forget(request: peer.ForgetRequest): Promise<void> {
    if (request.stamp) this.memory.dropHeadIfStamped(headKey(request), request.stamp);
    else this.memory.blocks.drop(request.name, request.content ?? undefined);
  }

  tally({ hits, misses, hitBytes, bytesFromCache, bytesFromStore, bypasses }: peer.Tally): void {
    const { metrics } = this.context;
    if (hits) metrics.count('cache.hit', hits);
    if (misses) metrics.count('cache.miss', misses);
    if (hitBytes) metrics.count('cache.served_bytes', hitBytes);
    if (bytesFromCache) metrics.count('cache.read_bytes', bytesFromCache, 'cache');
    if (bytesFromStore) metrics.count('cache.read_bytes', bytesFromStore, 'store');
    if (bypasses) addCounts(this.bypassReasons, bypasses);
  }

  async change(request: peer.ChangeRequest): Promise<peer.ChangeReply> {
    return this.changes.apply(request);
  }

  async ping(): Promise<peer.PingReply> {
    return { leaseless: !this.ownership.hasLease(), listPrefixes: this.rules.listPrefixes };
  }

  async stats(hottest: number): Promise<peer.NodeStats> {
    const { metrics } = this.context;
    return {
      hits: metrics.total('cache.hit'),
      misses: metrics.total('cache.miss'),
      sizeBytes: this.memory.sizeBytes,
      maxSizeBytes: this.settings.CACHE_MAX_SIZE_BYTES,
      residentBytes: process.memoryUsage.rss(),
      objects: this.memory.objectCount,
      evictions: metrics.total('cache.eviction', 'size'),
      uniqueKeys: Math.round(this.workingSet.uniqueKeys),
      uniqueBytes: Math.round(this.workingSet.uniqueBytes),
      bytesFromCache: metrics.total('cache.read_bytes', 'cache'),
      bytesFromStore: metrics.total('cache.read_bytes', 'store'),
      bypassReasons: { ...this.bypassReasons },
      evictionLimits: { ...this.memory.evictionLimits },
      disk: this.below?.disk.stats ?? null,
      hottest: await this.memory.hottest(hottest),
    };
  }

  async inspect(address: peer.InspectRequest): Promise<peer.Inspection> {
    const { name } = address;
    const { found, onDisk } = await this.memory.inspectHead(headKey(address));
    const refusal = this.refusalFor(name)?.reason ?? '';
    const now = this.context.clock.now();
    const staleAt = (found?.fetchedAt ?? -Infinity) + this.rules.for(name).ttlMs;
    if (!found) return { entry: undefined, refusal, hasNothing: await this.memory.hasNothing(name, address.isPrefix) };
    if (staleAt <= now) return { entry: undefined, refusal };
    const idleLimit = found.lastReadAt + (this.settings.CACHE_TTI_SECONDS * 1000 || Infinity);
    const expiresInMs = Math.max(0, Math.round(Math.min(staleAt, idleLimit) - now));
    const { head, reads } = found;
    return {
      entry: {
        head,
        hasBody: found.body !== undefined,
        onDisk,
        ageMs: Math.round(now - found.fetchedAt),
        expiresInMs,
        reads,
      },
      refusal,
    };
  }

  /** For objects that changed owner. Their blocks may stay, because a block is never out of date. */
  forgetHeads(moved: (name: string) => boolean): void {
    this.memory.dropWhere(moved, 'keep blocks');
    this.agreement.reset();
  }

  /** Opens the disk, if there is one. The node works meanwhile. */
  async start(): Promise<void> {
    await this.below?.disk.start();
  }

  /**
   * Call while the node still owns its objects. Waits up to two seconds, so the newest can be reused after a restart.
   */
  async prepareToStop(): Promise<void> {
    await this.below?.heads.settleAll();
  }

  async close(): Promise<void> {
    this.memory.close();
    this.holds.close();
    this.listings.close();
    this.warmer.close();
    this.blockService.close();
    this.loader.close();
    await this.below?.disk.close();
  }

  private toReply(
    found: HeadFetch,
    request: peer.ReadRequest,
    how: 'stored' | 'fetched' | 'stale',
    now: number,
  ): peer.ReadReply {
    const fetched = how === 'fetched';
    if (found.kind === 'refusal') return found;
    if (found.kind === 'store-error')
      return { ...(request.wantsBody && !found.body ? withDocument(found) : found), fetched };
    found.reads++;
    found.lastReadAt = Math.max(now, found.lastReadAt);
    const known = found.head.stamp === request.knownStamp;
    return {
      kind: 'found',
      head: known ? undefined : found.head,
      body: known ? undefined : found.body,
      fetched,
      revalidated: fetched && found.revalidated,
      stale: how === 'stale',
      keptBody: fetched && found.keptBody,
      fetching: fetched ? found.fetching : undefined,
    };
  }

  /**
   * Serves an expired entry under CACHE_STALE_IF_ERROR_SECONDS. Anything that this node knows to be overwritten or
   * deleted has been dropped already.
   */
  private async lastKnown(request: peer.ReadRequest, otherwise: peer.Refusal): Promise<peer.ReadReply> {
    const { found } = await this.memory.inspectHead(headKey(request));
    if (!found || !this.headFetcher.suits(found, { ...request, wantsChecksums: false })) return otherwise;
    const now = this.context.clock.now();
    const { ttlMs, revalidate } = this.rules.for(request.name);
    if (revalidate) found.failingSince ??= now;
    const trustedUntil = Math.min(found.fetchedAt + ttlMs, found.failingSince ?? Infinity, this.ownership.leaseEndsAt);
    const isRecent = now < Math.min(trustedUntil, now) + this.settings.CACHE_STALE_IF_ERROR_SECONDS * 1000;
    return isRecent ? this.toReply(found, request, 'stale', now) : otherwise;
  }

  private refusalFor(name: string, rule = this.rules.for(name)): peer.Refusal | undefined {
    if (this.holds.has(name)) return { kind: 'refusal', reason: 'held' };
    return this.ownership.refusalFor(name) ?? (rule.ttlMs > 0 ? undefined : { kind: 'refusal', reason: 'rule' });
  }

  private async fetchHead(
    request: peer.ReadRequest,
    previous: HeadEntry | undefined,
    isStale: boolean,
    signal: Signal,
  ): Promise<HeadFetch> {
    // Check again: the reader may have waited for another fetch first, and a write may have begun meanwhile.
    const refusal = this.refusalFor(request.name);
    if (refusal) return { ...refusal, sequence: Infinity };
    const hasBlocks = this.memory.blocks.hasAnyOf(request.name);
    const twinOf = (content: Content): Content | undefined => this.memory.knownContent(request.name, content);
    const knowsFleet = this.ownership.others() !== undefined;
    const found = await this.headFetcher.fetch(request, { previous, isStale, hasBlocks, twinOf, knowsFleet, signal });
    if (found.kind === 'head') this.workingSet.add(headKey(request), found.head.content.size);
    return found;
  }
}
