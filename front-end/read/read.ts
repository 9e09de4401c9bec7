import type { Signal } from '../../lib/async/cancellation.ts';
import type { Eventually } from '../../lib/async/eventually.ts';
import type { Contents, Trouble } from '../../lib/blocks/contents.ts';
import type { BlockSource } from '../../lib/blocks/layout.ts';
import type { Head, Peer } from '../../lib/fleet/peer.ts';
import type { Reader } from '../../lib/fleet/usage.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import type { HttpResponse, WriteChunk } from '../../lib/http/message.ts';
import { whenSent } from '../../lib/http/when-sent.ts';
import { nextRequestId, slowDown } from '../../lib/s3/errors.ts';
import { lengthOf, resolveRange, type Span } from '../../lib/s3/range.ts';
import { type CacheableNames, isAlias } from '../../lib/s3/spellings.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { Bypass, type BypassCause, type BypassReason, markCached, markStale } from '../outcome.ts';
import type { RelayBudget } from '../relay-budget.ts';
import type { Slots } from '../slots.ts';
import { judgeConditions, mayFailBeforeNotFound } from './conditions.ts';
import { Download } from './download.ts';
import { dryRun } from './dry-run.ts';
import type { Guesser } from './guess/guesser.ts';
import type { Answer, FoundHead, Heads, ReadTerms } from './heads.ts';
import type { ReadRequest } from './read-request.ts';
import { type CachedResponse, failureResponse, notModified, objectResponse } from './responses.ts';
import { RestFromStore } from './rest-from-store.ts';
import type { StaleIfError } from './stale-if-error.ts';

/** What the reads of one store have in common. */
export interface ReadParts {
  view: FleetView;
  heads: Heads;
  contents: Contents;
  guesser: Guesser | undefined;
  /** For the reads that may have to wait for the store. */
  slots: Slots;
  /** For the bodies that come straight from the store. */
  relayBudget: RelayBudget;
  cacheableNames: CacheableNames;
  staleIfError: StaleIfError | undefined;
  settings: Settings;
  context: Context;
}

/** The client's request, as far as a read needs it. */
export interface ReadCall extends Reader {
  signal: Signal | undefined;
  /** Whether the same client could read another object. Absent for one that cannot list objects. */
  mayRead?(name: string): boolean;
  /** Sends the request to the store as the client made it. */
  forward(reason: BypassReason, signal: Signal | undefined): Promise<HttpResponse>;
}

/**
 * One GET or HEAD of an object, which has been authorised:
 *
 * 1. Admit: the cache must understand the request. A hit is always let in, and a miss only while a slot is free.
 * 2. Ask the object's owner for its head (its metadata), which the owner fetches if need be. Only this can be stale.
 *    Under a grant, the front end's own copy of it will do.
 * 3. Apply the conditions and the range. A small object's bytes come with its head, so such a read ends here.
 * 4. Open a large object's bytes, and have the first of the missing ones fetched before the response begins.
 * 5. Send them piece by piece. Whatever the cache then fails to deliver comes from the store.
 *
 * Each of the first four steps may give a Bypass instead, and then the store answers the whole request.
 */
export class Read {
  /** The head of a large object, if it was at hand. */
  private known: Answer | undefined;

  constructor(
    private readonly call: ReadCall,
    private readonly parts: ReadParts,
  ) {}

  run(request: ReadRequest | Bypass): Eventually<HttpResponse> {
    const { slots, settings, cacheableNames, heads } = this.parts;
    const { signal } = this.call;
    if (request instanceof Bypass) return slots.run(() => this.bypass(request.reason, signal));
    if (!settings.CACHE_ENABLED) return slots.run(() => this.bypass('disabled', signal));
    if (!cacheableNames.has(request.name)) return slots.run(() => this.bypassOddName());
    this.known = settings.CACHE_DRYRUN ? undefined : heads.atHand(request);
    const hit = this.known && this.fromHead(request, this.known);
    if (hit && 'status' in hit) return hit;
    // A client that says no-cache must never get a stale copy.
    const staleIfError = request.refresh ? undefined : this.parts.staleIfError;
    if (slots.isFull && !settings.CACHE_DRYRUN)
      return this.ifCached(request, staleIfError?.isFailing ?? false).then((hit) => hit ?? Promise.reject(slowDown()));
    if (!staleIfError) return slots.run(() => this.answer(request, signal));
    return staleIfError.read(
      (isProbe) => slots.run(() => this.answer(request, isProbe ? undefined : signal)),
      () => this.ifCached(request, true),
    );
  }

  private async answer(request: ReadRequest, signal: Signal | undefined): Promise<HttpResponse> {
    const { settings, heads, context } = this.parts;
    const cached = await this.fromCache(request, { signal, cachedOnly: false, lastKnown: false });
    // A request that says no-store has not come this far.
    if (cached instanceof Bypass)
      return this.bypass(cached.reason, signal, cached.reason === 'no-store' ? 'object-no-store' : undefined);
    if (!settings.CACHE_DRYRUN) return cached;
    return dryRun(request, cached, this.bypass('dry-run', signal), heads, context);
  }

  private async ifCached(request: ReadRequest, lastKnown: boolean): Promise<HttpResponse | undefined> {
    const cached = await this.fromCache(request, { signal: this.call.signal, cachedOnly: true, lastKnown });
    return cached instanceof Bypass ? undefined : cached;
  }

  private async fromCache(request: ReadRequest, terms: ReadTerms): Promise<CachedResponse | Bypass> {
    const { known } = this;
    this.known = undefined;
    const asked = known ?? (await this.parts.heads.get(request, terms));
    if (asked instanceof Bypass) return asked;
    const outcome = this.fromHead(request, asked);
    return 'start' in outcome ? this.download(request, terms, asked.owner, asked.reply as FoundHead, outcome) : outcome;
  }

  /** The whole answer if the head is enough for it, or else the span of the object that has to be sent. */
  private fromHead(request: ReadRequest, { owner, reply: found }: Answer): CachedResponse | Bypass | Span {
    if (found.kind === 'store-error' && found.status === 404 && mayFailBeforeNotFound(request.headers))
      return new Bypass('request');
    if (found.kind === 'store-error') return this.counted(request, owner, failureResponse(found, request.wantsBody));

    const { head, body } = found;
    const verdict = judgeConditions(request.headers, head.content, Date.now());
    const span = head.part ?? resolveRange(request.range, head.content.size);
    if (verdict === 'ask-store' || !span) return new Bypass('request');
    if (verdict === 'not-modified') return this.counted(request, owner, notModified(found));
    if (request.wantsBody && lengthOf(span) > head.maxResponseBytes) return new Bypass('too-large');
    if (request.wantsBody && !body) return span;
    const response = objectResponse(request, found, span);
    if (request.wantsBody) this.guessNextObjects(request, found.fetched);
    if (request.wantsBody && body)
      response.body = lengthOf(span) < body.length ? body.subarray(span.start, span.end) : body;
    return this.counted(request, owner, response, found.keptBody);
  }

  private async download(
    request: ReadRequest,
    { signal, cachedOnly }: ReadTerms,
    owner: Peer,
    found: FoundHead,
    span: Span,
  ): Promise<CachedResponse | Bypass> {
    const { head } = found;
    const { name, versionId, requesterPays } = request;
    const { content, blockSize } = head;
    const source: BlockSource = { name, versionId, content, blockSize, requesterPays, atOwner: found.fetching };
    const download = new Download(this.parts.contents.open(source, span, signal), source, span);
    const trouble = await download.start(cachedOnly);
    if (trouble) return this.insteadOfBytes(request, owner, head, trouble);

    const response = objectResponse(request, found, span);
    response.fetched ||= download.fetched;
    if (lengthOf(span) === content.size) this.guessNextObjects(request, response.fetched);
    else this.parts.guesser?.noteRange(source, span, download.fetched);
    const finish = async (write: WriteChunk): Promise<void> => {
      const rest = new RestFromStore({ start: download.offset, end: span.end }, signal, this.parts.context);
      await this.parts.relayBudget
        .finish(() => rest.send(source, head.headers['x-amz-version-id'], write))
        .finally(() => (rest.hasChanged ? forget(request, owner, head) : undefined));
    };
    response.body = async (write): Promise<void> => {
      await download.send(write);
      if (download.offset < span.end) await finish(write);
    };
    return whenSent(this.counted(request, owner, response), ({ bytes }) => {
      const { bytesFromCache } = download;
      owner.tally(
        { hitBytes: response.fetched ? 0 : bytes, bytesFromCache, bytesFromStore: bytes - bytesFromCache },
        this.call,
      );
    });
  }

  private guessNextObjects({ name, versionId, variant }: ReadRequest, fetched: boolean): void {
    const { call, parts } = this;
    if (versionId || variant || !call.mayRead) return;
    parts.guesser?.listings.noteRead(name, fetched, (next) => parts.cacheableNames.has(next) && !!call.mayRead?.(next));
  }

  private async insteadOfBytes(
    request: ReadRequest,
    owner: Peer,
    head: Head,
    { reason, storeError }: Trouble,
  ): Promise<CachedResponse | Bypass> {
    if (reason === 'changed') await forget(request, owner, head);
    if (storeError) return this.counted(request, owner, failureResponse(storeError, true));
    return new Bypass(reason === 'failed' ? 'fetch-failed' : reason);
  }

  /** Sets the cache headers and counts the read. A streamed body counts its own bytes, as the client may stop early. */
  private counted(request: ReadRequest, owner: Peer, response: CachedResponse, keptBody = false): CachedResponse {
    const { headers, fetched, revalidated, body } = response;
    headers['x-amz-request-id'] ??= nextRequestId();
    markCached(headers, fetched && (request.refresh ? 'request' : revalidated ? 'stale' : 'miss'));
    if (response.stale) {
      markStale(headers);
      this.parts.context.metrics.count('cache.stale');
    }
    const bytes = typeof body === 'object' ? body.length : 0;
    if (!fetched) owner.tally({ hits: 1, hitBytes: bytes, bytesFromCache: bytes }, this.call);
    else owner.tally(keptBody ? { misses: 1, bytesFromCache: bytes } : { misses: 1, bytesFromStore: bytes }, this.call);
    return response;
  }

  /** A node counts bypasses for `stats`, because a front end may be one of many, or a Lambda that never runs again. */
  private async bypass(reason: BypassReason, signal: Signal | undefined, cause?: BypassCause): Promise<HttpResponse> {
    const { view, relayBudget, context } = this.parts;
    if (reason === 'unreachable') view.refreshSoon();
    const node = view.accountantFor(this.call.name, reason === 'unreachable');
    // The bytes and the usage of a dry run have been counted, as what they would have been.
    const isCounted = reason === 'dry-run';
    const response = await relayBudget.stream(() => {
      context.metrics.countTrouble('cache.bypass', 1, reason);
      const tally = { bypasses: { [reason]: 1 }, ...(cause && { bypassCauses: { [cause]: 1 } }) };
      node?.tally(tally, isCounted ? undefined : this.call);
      return this.call.forward(reason, signal);
    }, signal);
    return isCounted ? response : whenSent(response, ({ bytes }) => node?.tally({ bytesFromStore: bytes }, this.call));
  }

  private async bypassOddName(): Promise<HttpResponse> {
    const response = await this.bypass(
      'request',
      this.call.signal,
      isAlias(this.call.name) ? 'access-point' : 'object-key',
    );
    this.parts.cacheableNames.learnFrom(response.headers);
    return response;
  }
}

/** Best effort: if the owner misses this, the next reader detects the change in the same way. */
function forget({ name, versionId, variant }: ReadRequest, owner: Peer, { stamp }: Head): Promise<void> {
  return owner.forget({ name, versionId, variant, stamp }).catch(() => {});
}
