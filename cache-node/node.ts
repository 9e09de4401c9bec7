import type { Signal } from '../lib/async/cancellation.ts';
import type { Contents } from '../lib/blocks/contents.ts';
import { stripeEnd } from '../lib/blocks/layout.ts';
import { type CopyReads, termFor } from '../lib/fleet/grants.ts';
import type * as peer from '../lib/fleet/peer.ts';
import { addCounts } from '../lib/fleet/tally.ts';
import type { Reader } from '../lib/fleet/usage.ts';
import type { Content } from '../lib/s3/content.ts';
import type { Settings } from '../lib/settings/settings.ts';
import type { Context } from '../lib/wiring/context.ts';
import { Accounts } from './accounts.ts';
import { BlockService } from './block-service.ts';
import { Changes } from './changes.ts';
import { Editions } from './editions.ts';
import { Failures } from './fetch/failures.ts';
import { FromDisk } from './fetch/from-disk.ts';
import { fromOwner } from './fetch/from-node.ts';
import { FromStore } from './fetch/from-store.ts';
import { HeadFetcher, headSettings } from './fetch/head-fetcher.ts';
import { Loader } from './fetch/loader.ts';
import { Grants } from './grants.ts';
import { Handover } from './handover/handover.ts';
import type { Taker } from './handover/taker.ts';
import { HeadService } from './head-service.ts';
import { Holds } from './holds.ts';
import { RuleAgreement } from './listings/agreement.ts';
import { ListingRules } from './listings/listing-rules.ts';
import { Listings } from './listings/listings.ts';
import { localContents } from './local-contents.ts';
import { ALONE, LeasedOwnership, type Move, type Ownership } from './membership/ownership.ts';
import { Guesses } from './prefetch/guesses.ts';
import { Prefetcher } from './prefetch/prefetcher.ts';
import { Rules } from './rules.ts';
import { Disk } from './storage/disk/disk.ts';
import type { Folder } from './storage/disk/folder.ts';
import { DiskHeads } from './storage/disk/heads.ts';
import { type Below, Memory } from './storage/memory.ts';

/** All optional. By default a node is the whole fleet and has no disk. */
export interface Surroundings {
  ownership?: Ownership;
  peers?: peer.Peers;
  folder?: Folder | undefined;
}

const WARMED_SHARE_OF_CACHE = 1 / 4;

/** A cache node, with no transport: gRPC serves this, and a lone `serve` calls it directly. */
export class CacheNode implements peer.Peer {
  readonly memory: Memory;
  readonly accounts: Accounts;
  readonly grants: Grants;
  /** For a front end in this process. */
  readonly contents: Contents;
  /** Only in a fleet with a roster. */
  readonly handover: Handover | undefined;
  private readonly below: Below | undefined;
  private readonly rules: Rules;
  private readonly holds: Holds;
  private readonly loader: Loader;
  private readonly blockService: BlockService;
  private readonly heads: HeadService;
  private readonly editions: Editions;
  private readonly listingRules: ListingRules;
  private readonly agreement: RuleAgreement;
  private readonly listings: Listings;
  private readonly guesses: Guesses;
  private readonly prefetcher: Prefetcher;
  private readonly changes: Changes;
  /** Counts from front ends, kept for `stats`. The front ends publish the metric themselves. */
  private readonly bypassReasons: Record<string, number> = {};
  private readonly bypassCauses: Record<string, number> = {};
  private readonly ownership: Ownership;

  constructor(
    private readonly settings: Settings,
    private readonly context: Context,
    { ownership = ALONE, peers, folder }: Surroundings = {},
  ) {
    this.ownership = ownership;
    this.rules = new Rules(settings);
    if (folder) {
      const disk = new Disk(folder, settings, context);
      const isOwner = (name: string): boolean => !this.heads.refusalFor(name);
      this.below = { disk, heads: new DiskHeads(disk, headSettings(settings), isOwner, context.clock) };
    }
    this.memory = new Memory(settings, this.rules, context, this.below);
    this.holds = new Holds(context.clock);

    const { rules, memory } = this;
    const { clock, metrics } = context;
    const { blocks } = memory;
    this.accounts = new Accounts(rules, () => memory.holdings, metrics);
    const grants = new Grants(termFor(settings.FLEET_LEASE_SECONDS * 1000), ownership, clock);
    this.grants = grants;
    const failures = new Failures(context);
    const otherAt = (address: string | undefined): peer.Peer | undefined => (address ? peers?.get(address) : undefined);
    const otherFor = (name: string, stripe = 0): peer.Peer | undefined => otherAt(ownership.otherFor(name, stripe));
    const sources = {
      disk: this.below && new FromDisk(this.below.disk, blocks, clock),
      owner: fromOwner(blocks.room, otherFor),
      store: new FromStore(blocks.room, failures, settings, context),
    };
    const guesses = new Guesses(
      () => settings.CACHE_MAX_SIZE_BYTES,
      () => memory.sizeBytes,
      metrics,
      clock,
    );
    this.guesses = guesses;
    const belongsHere = (name: string, stripe: number): boolean => !ownership.otherFor(name, stripe);
    this.loader = new Loader({ blocks, guesses, belongsHere, ...sources }, clock);
    this.contents = localContents(this.loader);
    this.blockService = new BlockService(this.loader, clock);
    const others = (): peer.Peer[] => ownership.others()?.flatMap((address) => otherAt(address) ?? []) ?? [];
    // Best effort: a node that misses such news only keeps blocks that nobody uses, until they are evicted.
    const tellOthers = (content: Content | undefined, tell: (node: peer.Peer) => Promise<void>): void => {
      if (content && content.size <= stripeEnd(0, settings.CACHE_BLOCK_SIZE_BYTES)) return;
      for (const other of others()) tell(other).catch(() => {});
    };
    const editions = new Editions(settings.CACHE_MAX_SIZE_BYTES, clock);
    const onFinal = (of: peer.NamedContent): void => {
      editions.setFinal(of);
      tellOthers(of.content, (node) => node.settle(of));
    };
    const fetcher = new HeadFetcher(settings, this.loader, failures, context);
    this.editions = editions;
    const onChanged = (name: string, isPrefix: boolean): void => this.handover?.seen.add(name, isPrefix);
    const claim = (key: string): Promise<void> | undefined => this.taker?.claimHead(key);
    this.heads = new HeadService(
      {
        settings,
        rules,
        ownership,
        holds: this.holds,
        memory,
        fetcher,
        editions,
        guesses,
        grants,
        claim,
        onChanged,
        onFinal,
      },
      clock,
    );
    const hasLease = (): boolean => ownership.hasLease();
    const listingRules = new ListingRules(rules.listPrefixes, { holds: this.holds, others, hasLease }, clock);
    this.listingRules = listingRules;
    this.agreement = new RuleAgreement(() => listingRules.offered(), others, clock);
    const listingParts = { rules, listingRules, ownership, agreement: this.agreement, failures, memory };
    this.listings = new Listings(listingParts, settings.CACHE_MAX_SIZE_BYTES, context);
    const prefetchParts = {
      heads: this.heads,
      loader: this.loader,
      guesses,
      failures,
      rules,
      hasLease,
      otherFor,
      maxBytes: (): number =>
        Math.max(settings.CACHE_MAX_SIZE_BYTES, settings.CACHE_DISK_SIZE_BYTES ?? 0) * WARMED_SHARE_OF_CACHE,
    };
    this.prefetcher = new Prefetcher(prefetchParts, metrics);
    const onCreated = (name: string): void => this.prefetcher.afterWrite(name);
    const { holds, listings, heads, loader } = this;
    const changes = new Changes({ memory, holds, grants, listings, ownership, onChanged, onCreated }, metrics);
    this.changes = changes;
    if (ownership instanceof LeasedOwnership && peers) {
      const parts = { ownership, peers, memory, disk: this.below?.disk, heads, loader, editions, changes, grants };
      this.handover = new Handover(parts, settings, context);
    }
    memory.onContentGone = (name, content): void =>
      tellOthers(content, (node) => node.forget({ name, versionId: '', stamp: '', content: content ?? null }));

    metrics.gauge('cache.size_bytes', () => this.memory.sizeBytes);
    metrics.gauge('cache.object_count', () => this.memory.objectCount);
    metrics.gauge('cache.estimated_unique_keys', () => this.heads.workingSet.uniqueKeys);
    metrics.gauge('cache.estimated_unique_bytes', () => this.heads.workingSet.uniqueBytes);
  }

  read(request: peer.ReadRequest, signal?: Signal): Promise<peer.ReadReply> {
    return this.heads.read(request, signal);
  }

  readAtHand(request: peer.ReadRequest): peer.ReadReply | undefined {
    return this.heads.atHand(request);
  }

  noteCopyReads(copyReads: readonly CopyReads[]): void {
    for (const { key, reads } of copyReads) this.heads.noteReads(key, reads);
  }

  blocks(request: peer.BlocksRequest, signal?: Signal, borrow?: peer.Borrow): Promise<peer.BlocksReply> {
    const resolved = this.editions.resolve(request);
    const answer = (): Promise<peer.BlocksReply> =>
      this.blockService.blocks(resolved, this.ownership.hasLease(), signal, borrow);
    return (request.handOver ? undefined : this.taker?.claimBlocks(resolved, request).then(answer)) ?? answer();
  }

  list(request: peer.ListRequest, signal?: Signal): Promise<peer.ListReply> {
    return this.listings.read(request, signal);
  }

  async pin(request: peer.PinRequest): Promise<peer.PinReply> {
    const resolved = this.editions.resolve(request);
    if (request.survey && request.pinId && this.taker)
      await this.taker.claimBlocks({ ...resolved, versionId: '' }, request);
    return this.blockService.pin(resolved);
  }

  async forget(request: peer.ForgetRequest): Promise<void> {
    const { name, stamp, content } = request;
    if (stamp) return this.heads.forget(request);
    this.memory.blocks.drop(name, content ?? undefined);
    if (content) this.memory.blocks.drop(name, this.editions.resolve({ name, content }).content);
  }

  guess(request: peer.GuessRequest): Promise<peer.GuessOutcome> {
    return this.prefetcher.guess({ ...request, of: request.of && this.editions.resolve(request.of) });
  }

  async settle(of: peer.NamedContent): Promise<void> {
    this.editions.setFinal(of);
  }

  async allClear(request: peer.AllClearRequest): Promise<peer.AllClear | undefined> {
    return this.handover?.allClears.answer(request);
  }

  async offer(offer: peer.Offer): Promise<peer.Receipt | undefined> {
    return this.handover?.taker.receive(offer);
  }

  async claim(key: string): Promise<peer.Offer | undefined> {
    return this.handover?.answerClaim(key);
  }

  tally(tally: peer.Tally, reader?: Reader): void {
    const { hits, misses, hitBytes, bytesFromCache, bytesFromStore, bypasses } = tally;
    if (reader) this.accounts.count(tally, reader);
    const { metrics } = this.context;
    if (hits) metrics.count('cache.hit', hits);
    if (misses) metrics.count('cache.miss', misses);
    if (hitBytes) metrics.count('cache.served_bytes', hitBytes);
    if (bytesFromCache) metrics.count('cache.read_bytes', bytesFromCache, 'cache');
    if (bytesFromStore) metrics.count('cache.read_bytes', bytesFromStore, 'store');
    if (!bypasses) return;
    addCounts(this.bypassReasons, bypasses);
    addCounts(this.bypassCauses, tally.bypassCauses ?? {});
    for (const [name, count] of Object.entries({ ...bypasses, ...tally.bypassCauses }))
      metrics.vitals.count(`bypass ${name}`, count);
  }

  async change(request: peer.ChangeRequest): Promise<peer.ChangeReply> {
    return this.changes.apply(request);
  }

  async ping(): Promise<peer.PingReply> {
    return { leaseless: !this.ownership.hasLease(), listPrefixes: this.listingRules.offered() };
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
      uniqueKeys: Math.round(this.heads.workingSet.uniqueKeys),
      uniqueBytes: Math.round(this.heads.workingSet.uniqueBytes),
      bytesFromCache: metrics.total('cache.read_bytes', 'cache'),
      bytesFromStore: metrics.total('cache.read_bytes', 'store'),
      bypassReasons: { ...this.bypassReasons },
      bypassCauses: { ...this.bypassCauses },
      vitals: metrics.vitals.read(),
      evictionLimits: { ...this.memory.evictionLimits },
      prefetchBytes: Object.fromEntries(
        ['guessed', 'used', 'wasted'].map((it) => [it, metrics.total('cache.prefetch_bytes', it)]),
      ),
      disk: this.below?.disk.stats ?? null,
      handover: this.handover?.stats ?? null,
      usage: this.accounts.usage,
      hottest: await this.memory.hottest(hottest),
    };
  }

  inspect(address: peer.InspectRequest): Promise<peer.Inspection> {
    return this.heads.inspect(address);
  }

  /** The blocks of objects that come back may stay, because a block is never out of date. */
  move(move: Move): void {
    this.grants.recallAll();
    this.memory.dropWhere(move.gained);
    if (move.from !== undefined) this.changes.dropPassedHolds(move.gained);
    this.agreement.reset();
    this.handover?.begin(move);
  }

  /** Takes up the rules, the TTLs and the memory budget, which have been changed in the settings. */
  reload(): void {
    this.rules.reload();
    this.grants.recallAll();
    this.memory.reload();
    this.listings.reload(this.settings.CACHE_MAX_SIZE_BYTES);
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
    this.handover?.close();
    this.memory.close();
    this.holds.close();
    this.editions.close();
    this.listings.close();
    this.prefetcher.close();
    this.guesses.close();
    this.blockService.close();
    this.loader.close();
    await this.below?.disk.close();
  }

  /** Undefined unless another node may have something for this one. */
  private get taker(): Taker | undefined {
    return this.handover?.taker.isTaking ? this.handover.taker : undefined;
  }
}
