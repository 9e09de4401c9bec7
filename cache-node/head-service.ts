import type { Signal } from '../lib/async/cancellation.ts';
import type { Clock } from '../lib/async/clock.ts';
import { headKey, nameInKey, SMALL_OBJECT_BYTES } from '../lib/blocks/layout.ts';
import type * as peer from '../lib/fleet/peer.ts';
import type { Content } from '../lib/s3/content.ts';
import { removalDateOf } from '../lib/s3/lifecycle.ts';
import type { Settings } from '../lib/settings/settings.ts';
import { WorkingSet } from '../lib/telemetry/working-set.ts';
import type { Editions } from './editions.ts';
import { withDocument } from './fetch/failures.ts';
import { type HeadFetcher, headSettings } from './fetch/head-fetcher.ts';
import type { Grants } from './grants.ts';
import type { Holds } from './holds.ts';
import type { Ownership } from './membership/ownership.ts';
import type { Guesses } from './prefetch/guesses.ts';
import type { Rules } from './rules.ts';
import {
  type HeadEntry,
  type HeadFetch,
  NEVER_CONFIRMED,
  NOT_FETCHED_HERE,
  newStampPrefix,
} from './storage/head-entry.ts';
import type { Memory } from './storage/memory.ts';

export interface HeadParts {
  settings: Settings;
  rules: Rules;
  ownership: Ownership;
  holds: Holds;
  memory: Memory;
  fetcher: HeadFetcher;
  editions: Editions;
  guesses: Guesses;
  grants: Grants;
  /** Brings a head here from its former owner. Undefined unless a handover is under way. */
  claim(key: string): Promise<void> | undefined;
  /** Called when an object may have changed around the cache. */
  onChanged(name: string, isPrefix: false): void;
  /** Called when the edition of an object that this node owns has become final. */
  onFinal(of: peer.NamedContent): void;
}

const ANY = (): boolean => true;
const BUSY: peer.Refusal = { kind: 'refusal', reason: 'busy' };

/** Asks for the body and the checksums, as a current SDK does, so that the cached entry suits every reader. */
const WHOLE = { versionId: '', wantsBody: true, range: '', wantsChecksums: true, refresh: false, knownStamp: '' };

/** An owner's side of a read: it answers with an object's head from memory, from the disk or from the store. */
export class HeadService {
  readonly workingSet = new WorkingSet();

  constructor(
    private readonly parts: HeadParts,
    private readonly clock: Clock,
  ) {}

  /** The answer to a read that needs no waiting: a hit in memory, or a refusal. */
  atHand(request: peer.ReadRequest): peer.ReadReply | undefined {
    const { rules, memory, guesses, fetcher, grants, settings } = this.parts;
    const rule = rules.for(request.name);
    const refusal = this.refusalFor(request.name, rule);
    if (refusal) return request.lastKnown ? undefined : refusal;
    // The first read of what was guessed is no repeat, or a scan would look hot.
    const found = memory.lookUp(headKey(request), ANY, !guesses.has(request.name));
    if (!found || request.refresh || rule.revalidate || !fetcher.suits(found, request)) return undefined;
    const now = this.clock.now();
    const lifeMs = found.kind === 'head' ? this.staleAt(found, rule.ttlMs) - now : Infinity;
    if (lifeMs <= 0) return undefined;
    const reply = this.toReply(found, request, 'stored', now);
    if (request.wantsGrant && reply.kind === 'found')
      reply.grant = grants.give(request.name, Math.min(lifeMs, (settings.CACHE_TTI_SECONDS * 1000) / 2 || Infinity));
    return reply;
  }

  read(request: peer.ReadRequest, signal?: Signal): Promise<peer.ReadReply> {
    const reply = this.atHand(request);
    return reply ? Promise.resolve(reply) : this.find(request, signal);
  }

  /** For reads that front ends have answered from their copies. */
  noteReads(key: string, reads: number): void {
    const found = this.parts.memory.lookUp(key, ANY);
    if (found?.kind !== 'head') return;
    found.reads += reads;
    found.lastReadAt = this.clock.now();
  }

  /** Drops a head that a reader has found to be out of date. */
  async forget(request: peer.ForgetRequest): Promise<void> {
    this.parts.memory.dropHeadIfStamped(headKey(request), request.stamp);
    await this.takeBack(request.name);
  }

  private async find(request: peer.ReadRequest, signal: Signal | undefined): Promise<peer.ReadReply> {
    const rule = this.parts.rules.for(request.name);
    const refusal = this.refusalFor(request.name, rule);
    if (refusal) return request.lastKnown && refusal.reason === 'no-lease' ? this.lastKnown(request, refusal) : refusal;

    const { ttlMs, revalidate } = rule;
    const now = this.clock.now();
    // To see every write from before it began, a revalidating read accepts only a fetch that starts after now.
    const tooOld = request.refresh || revalidate ? this.parts.fetcher.sequence : 0;
    const isStale = (found: HeadFetch): boolean =>
      found.sequence <= tooOld || (found.kind === 'head' && this.staleAt(found, ttlMs) <= now);
    const suits = (found: HeadFetch): boolean => !isStale(found) && this.parts.fetcher.suits(found, request);
    const key = headKey(request);
    const recalled = this.parts.memory.isOnlyOnDisk(key) ? await this.parts.memory.recall(key) : undefined;
    if (recalled && suits(recalled)) return this.toReply(recalled, request, 'stored', now);
    const claim = this.parts.claim(key);
    const claimed = claim && (await claim.then(() => this.parts.memory.recall(key)));
    if (claimed && suits(claimed)) return this.toReply(claimed, request, 'stored', now);
    if (request.lastKnown) return this.lastKnown(request, BUSY);
    if (request.cachedOnly) return BUSY;
    const fetch = (previous: HeadEntry | undefined, shared: Signal): Promise<HeadFetch> =>
      this.fetchHead(request, previous, previous !== undefined && isStale(previous), shared);
    const found = await this.parts.memory.fetch(key, suits, fetch, signal);
    // A client that says no-cache expects everybody to get what it got.
    if (request.refresh) await this.takeBack(request.name);
    return this.toReply(found, request, 'fetched', now);
  }

  /** Best effort, for changes that went around the cache. */
  private takeBack(name: string): Promise<boolean> {
    const { grants, onChanged } = this.parts;
    onChanged(name, false);
    return grants.comeBack(grants.recall([name]));
  }

  get blockSize(): number {
    return this.parts.settings.CACHE_BLOCK_SIZE_BYTES;
  }

  /** Whether `load` would spare a later read its request to the store. */
  wouldFetch(name: string, size: number): boolean {
    const { memory, rules, settings } = this.parts;
    if (size > (settings.CACHE_MAX_OBJECT_SIZE_BYTES ?? Infinity)) return false;
    return !this.refusalFor(name) && !rules.for(name).revalidate && !memory.hasOrFetches(name);
  }

  /** Fetches a head as a reader of the whole object would, but does not count as a read. */
  async load(name: string): Promise<HeadEntry | undefined> {
    const request = { ...WHOLE, name };
    const suits = (found: HeadFetch): boolean => this.parts.fetcher.suits(found, request);
    const found = await this.parts.memory.fetch(name, suits, (old, signal) =>
      this.fetchHead(request, old, false, signal),
    );
    return found.kind === 'head' ? found : undefined;
  }

  /** Keeps a head that another node has handed over, and returns whether it did. */
  adopt(offered: peer.OfferedHead, fetchedAt: number, rank: number | undefined): boolean {
    const { ownership, rules, holds, settings, memory } = this.parts;
    const { key, head: theirs, body, hasChecksums, reads } = offered;
    const name = nameInKey(key);
    if (ownership.refusalFor(name)?.reason === 'not-owner' || holds.has(name) || rules.for(name).ttlMs === 0)
      return false;
    const ours = headSettings(settings);
    const isSame = ours.blockSize === theirs.blockSize && ours.maxResponseBytes === theirs.maxResponseBytes;
    // Under the same stamp, front ends go on using their copies.
    const head = isSame ? theirs : { ...theirs, ...ours, stamp: newStampPrefix() };
    const found: HeadEntry = {
      kind: 'head',
      head,
      body,
      hasChecksums,
      revalidated: false,
      keptBody: false,
      sequence: NOT_FETCHED_HERE,
      fetchedAt,
      lastReadAt: this.clock.now(),
      reads,
      diskSerial: undefined,
    };
    if (!memory.adoptHead(key, found, rank)) return false;
    const { content } = head;
    this.workingSet.add(key, content.size);
    if (content.edition && content.size > SMALL_OBJECT_BYTES && fetchedAt !== NEVER_CONFIRMED)
      this.watchEdition(key, { name, content });
    return true;
  }

  async inspect(address: peer.InspectRequest): Promise<peer.Inspection> {
    const { name } = address;
    const { found, onDisk } = await this.parts.memory.inspectHead(headKey(address));
    const refusal = this.refusalFor(name)?.reason ?? '';
    const now = this.clock.now();
    if (!found)
      return { entry: undefined, refusal, hasNothing: await this.parts.memory.hasNothing(name, address.isPrefix) };
    const staleAt = this.staleAt(found, this.parts.rules.for(name).ttlMs);
    if (staleAt <= now) return { entry: undefined, refusal };
    const idleLimit = found.lastReadAt + (this.parts.settings.CACHE_TTI_SECONDS * 1000 || Infinity);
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

  /** The TTL ends early for an object that is due to be removed. One that is overdue is fetched for each read. */
  private staleAt({ head, fetchedAt }: HeadEntry, ttlMs: number): number {
    const removalDate = removalDateOf(head.headers);
    if (removalDate === Infinity) return fetchedAt + ttlMs;
    const removedAt = this.clock.now() + removalDate - this.clock.date();
    return Math.min(fetchedAt + ttlMs, Math.max(removedAt, fetchedAt + 1));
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
    if (request.wantsBody && found.body) this.parts.guesses.use(request.name);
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
      grant: undefined,
    };
  }

  /**
   * Serves an expired entry under CACHE_STALE_IF_ERROR_SECONDS. Anything that this node knows to be overwritten or
   * deleted has been dropped already.
   */
  private async lastKnown(request: peer.ReadRequest, otherwise: peer.Refusal): Promise<peer.ReadReply> {
    const { found } = await this.parts.memory.inspectHead(headKey(request));
    if (!found || !this.parts.fetcher.suits(found, { ...request, wantsChecksums: false })) return otherwise;
    const now = this.clock.now();
    const { ttlMs, revalidate } = this.parts.rules.for(request.name);
    if (revalidate) found.failingSince ??= now;
    const trustedUntil = Math.min(
      this.staleAt(found, ttlMs),
      found.failingSince ?? Infinity,
      this.parts.ownership.leaseEndsAt,
    );
    const isRecent = now < Math.min(trustedUntil, now) + this.parts.settings.CACHE_STALE_IF_ERROR_SECONDS * 1000;
    return isRecent ? this.toReply(found, request, 'stale', now) : otherwise;
  }

  refusalFor(name: string, rule = this.parts.rules.for(name)): peer.Refusal | undefined {
    if (this.parts.holds.has(name)) return { kind: 'refusal', reason: 'held' };
    return this.parts.ownership.refusalFor(name) ?? (rule.ttlMs > 0 ? undefined : { kind: 'refusal', reason: 'rule' });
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
    const hasBlocks = this.parts.memory.blocks.hasAnyOf(request.name);
    const { name } = request;
    const twinOf = (content: Content): Content | undefined => this.parts.memory.knownContent(name, content);
    const withFinalEdition = (content: Content): Content => this.parts.editions.resolve({ name, content }).content;
    const knowsFleet = this.parts.ownership.others() !== undefined;
    const found = await this.parts.fetcher.fetch(request, {
      previous,
      isStale,
      hasBlocks,
      twinOf,
      withFinalEdition,
      knowsFleet,
      mayPrefetch: this.parts.rules.for(name).prefetch,
      signal,
    });
    if (found.kind !== 'head') return found;
    const { content, stamp } = found.head;
    this.workingSet.add(headKey(request), content.size);
    if (content.edition === stamp && content.size > SMALL_OBJECT_BYTES)
      this.watchEdition(headKey(request), { name, content });
    return found;
  }

  /** A write or a return from another owner would drop the head, so one that is still there has seen neither. */
  private watchEdition(key: string, of: peer.NamedContent): void {
    this.parts.editions.whenSettled(() => {
      if (this.parts.memory.peekHead(key)?.head.content === of.content && !this.refusalFor(of.name))
        this.parts.onFinal(of);
    });
  }
}
