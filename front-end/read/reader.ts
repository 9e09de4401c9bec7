import type { Blocks } from '../../lib/blocks/blocks.ts';
import { headKey } from '../../lib/blocks/layout.ts';
import { type Head, type Peer, type ReadReply, type StoreError, unlessPeerError } from '../../lib/fleet/peer.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import { filterHeaders, type Headers, type HttpResponse, type WriteChunk } from '../../lib/http/message.ts';
import { inFlightBytes } from '../../lib/memory/plan.ts';
import { nextRequestId } from '../../lib/s3/errors.ts';
import { formatContentRange, lengthOf, resolveRange, type Span } from '../../lib/s3/range.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { Bypass, markCached, markStale } from '../outcome.ts';
import { RelayBudget } from '../relay-budget.ts';
import { judgeConditions } from './conditions.ts';
import { Download, type DownloadContext, type ReadTerms } from './download.ts';
import { finishFromStore } from './finish-from-store.ts';
import { LocalCopies } from './local-copies.ts';
import type { ObjectRead } from './object-read.ts';
import { Pieces } from './pieces.ts';

export interface CachedResponse extends HttpResponse {
  /** Whether the metadata or any byte came from the store. */
  fetched: boolean;
  revalidated: boolean;
  /** It may be out of date, and is served only because the store is failing. */
  stale: boolean;
  /** Identifies the cached metadata that the response was made from, if the object exists. */
  stamp: string | undefined;
}

const USUAL_TERMS: ReadTerms = { signal: undefined, cachedOnly: false, lastKnown: false };

/** What AWS repeats on a 304. */
const NOT_MODIFIED_HEADER =
  /^(etag|last-modified|cache-control|expires|vary|server|x-amz-(version-id|request-charged)|access-control-.*)$/;

/** Answers object reads from the fleet, or says why S3 has to. */
export class Reader {
  /** For the bodies that this reader, or its caller, has to take straight from the store. */
  readonly relayBudget: RelayBudget;
  private readonly local: LocalCopies;
  private readonly context: DownloadContext;

  /** Pass `nodeBlocks` if the only node is in this process. Its blocks are then used directly, with no copies. */
  constructor(view: FleetView, settings: Settings, context: Context, nodeBlocks?: Blocks) {
    this.relayBudget = RelayBudget.of(settings, context.clock);
    const inFlight = inFlightBytes(settings.CACHE_MAX_SIZE_BYTES);
    this.local = new LocalCopies(nodeBlocks ? 0 : settings.CACHE_LOCAL_SIZE_BYTES, inFlight, context.clock);
    this.context = { ...context, view, pieces: new Pieces(nodeBlocks ?? this.local.blocks, nodeBlocks !== undefined) };
  }

  get blocks(): Blocks {
    return this.context.pieces.blocks;
  }

  async read(read: ObjectRead, terms = USUAL_TERMS): Promise<CachedResponse | Bypass> {
    const { local } = this;
    const { view } = this.context;
    if (!view.current) await view.ready();
    const key = headKey(read);
    const copy = local.head(key);

    // A refusal may bring a later roster, and with it another owner to ask.
    let owner: Peer | undefined;
    let reply: ReadReply | undefined;
    do {
      owner = view.peerFor(read.name);
      reply = await this.ask(owner, read, terms, copy?.head.stamp ?? '');
    } while (reply?.kind === 'refusal' && view.learn(reply.epoch) && reply.reason === 'not-owner');

    if (!owner || !reply) return this.unreachable();
    if (reply.kind === 'refusal') return new Bypass(reply.reason);
    if (reply.kind === 'store-error') return this.counted(owner, read, errorResponse(read, reply));

    const found = reply.head ? { head: reply.head, body: reply.body } : copy;
    if (!found) return new Bypass('fetch-failed');
    const { head, body } = found;
    if (reply.head) local.keepHead(key, head, body);
    const { fetched, revalidated, stale } = reply;

    const verdict = judgeConditions(read.headers, head.content, Date.now());
    const span = head.part ?? resolveRange(read.range, head.content.size);
    if (verdict === 'ask-store' || !span) return new Bypass('request');
    const isSent = verdict === 'send';
    if (isSent && read.wantsBody && lengthOf(span) > head.maxResponseBytes) return new Bypass('too-large');

    const response: CachedResponse = {
      status: isSent ? (read.range || head.part ? 206 : 200) : 304,
      headers: isSent
        ? objectHeaders(read, head, span)
        : filterHeaders(head.headers, (name) => NOT_MODIFIED_HEADER.test(name)),
      body: undefined,
      fetched,
      revalidated,
      stale,
      stamp: head.stamp,
    };
    if (!isSent || !read.wantsBody) return this.counted(owner, read, response);
    if (!body) return this.withBlocks(owner, read, terms, head, span, response);
    response.body = lengthOf(span) < body.length ? body.subarray(span.start, span.end) : body;
    return this.counted(owner, read, response, reply.keptBody);
  }

  /**
   * Whether the owner still has the same cached metadata, which proves that no write through the cache came between.
   */
  async isCurrent(read: ObjectRead, stamp: string | undefined): Promise<boolean> {
    const inspection = await this.context.view
      .peerFor(read.name)
      ?.inspect(read)
      .catch(() => undefined);
    return stamp !== undefined && inspection?.refusal === '' && inspection.entry?.head.stamp === stamp;
  }

  private async ask(
    owner: Peer | undefined,
    read: ObjectRead,
    { signal, cachedOnly, lastKnown }: ReadTerms,
    knownStamp: string,
  ): Promise<ReadReply | undefined> {
    const { name, versionId, variant, wantsBody, wantsChecksums, refresh } = read;
    const range = read.headers.range ?? '';
    try {
      return await owner?.read(
        { name, versionId, variant, wantsBody, range, wantsChecksums, refresh, knownStamp, cachedOnly, lastKnown },
        signal,
      );
    } catch (error) {
      return unlessPeerError(error);
    }
  }

  private async withBlocks(
    owner: Peer,
    read: ObjectRead,
    terms: ReadTerms,
    head: Head,
    span: Span,
    response: CachedResponse,
  ): Promise<CachedResponse | Bypass> {
    const { name, versionId, variant, requesterPays } = read;
    // Best effort: if the owner misses this, the next reader detects the change in the same way.
    const onChanged = (): Promise<void> =>
      owner.forget({ name, versionId, variant, stamp: head.stamp }).catch(() => {});
    const source = { name, versionId, content: head.content, blockSize: head.blockSize, requesterPays };
    const download = new Download(this.context, source, span);
    const bypass = await download.start(terms);
    if (bypass?.reason === 'changed') await onChanged();
    if (bypass?.storeError) return this.counted(owner, read, errorResponse(read, bypass.storeError));
    if (bypass) return bypass.reason === 'unreachable' ? this.unreachable() : bypass;
    response.fetched ||= download.fetched;
    response.body = async (write): Promise<void> => {
      let sent = 0;
      const counting: WriteChunk = async (chunk) => {
        await write(chunk);
        sent += chunk.length;
      };
      try {
        await download.send(counting);
        if (download.offset === span.end) return;
        const rest = { start: download.offset, end: span.end };
        const remainder = {
          source,
          rest,
          signal: terms.signal,
          versionId: head.headers['x-amz-version-id'],
          onChanged,
        };
        await this.relayBudget.finish(() => finishFromStore(remainder, counting, this.context));
      } finally {
        const { bytesFromCache } = download;
        owner.tally({ hitBytes: response.fetched ? 0 : sent, bytesFromCache, bytesFromStore: sent - bytesFromCache });
      }
    };
    return this.counted(owner, read, response);
  }

  /** Sets the cache headers and counts the read. A streamed body counts its own bytes, as the client may stop early. */
  private counted(owner: Peer, read: ObjectRead, response: CachedResponse, keptBody = false): CachedResponse {
    const { headers, fetched, revalidated, body } = response;
    headers['x-amz-request-id'] ??= nextRequestId();
    markCached(headers, fetched && (read.refresh ? 'request' : revalidated ? 'stale' : 'miss'));
    if (response.stale) {
      markStale(headers);
      this.context.metrics.count('cache.stale');
    }
    const bytes = typeof body === 'object' ? body.length : 0;
    if (!fetched) owner.tally({ hits: 1, hitBytes: bytes, bytesFromCache: bytes });
    else owner.tally(keptBody ? { misses: 1, bytesFromCache: bytes } : { misses: 1, bytesFromStore: bytes });
    return response;
  }

  private unreachable(): Bypass {
    this.context.view.refreshSoon();
    return new Bypass('unreachable');
  }
}

function objectHeaders(read: ObjectRead, head: Head, span: Span): Headers {
  // Not a spread: V8 takes 5 µs to add a few properties to an object that was made by one.
  const headers: Headers = Object.assign({}, head.headers);
  if (read.wantsChecksums) Object.assign(headers, head.checksums);
  if (read.overrides) Object.assign(headers, read.overrides);
  if (read.range || head.part) headers['content-range'] = formatContentRange(span, head.content.size);
  headers['content-length'] = String(lengthOf(span));
  return headers;
}

export function errorResponse(
  read: Pick<ObjectRead, 'wantsBody'>,
  { status, headers, body, fetched }: Omit<StoreError, 'kind'>,
): CachedResponse {
  const kept = filterHeaders(headers, (name) => name !== 'date');
  if (body) kept['content-length'] = String(body.length);
  return {
    status,
    headers: kept,
    body: read.wantsBody ? body : undefined,
    fetched,
    revalidated: false,
    stale: false,
    stamp: undefined,
  };
}
