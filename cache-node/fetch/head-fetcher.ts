import type { Signal } from '../../lib/async/cancellation.ts';
import {
  firstFetchOf,
  ONE_FETCH_BYTES,
  PAGE_BYTES,
  SMALL_OBJECT_BYTES,
  stripeEnd,
  toPages,
} from '../../lib/blocks/layout.ts';
import type { Head, ReadRequest } from '../../lib/fleet/peer.ts';
import { filterHeaders, type Headers, PER_RESPONSE } from '../../lib/http/message.ts';
import { NO_BYTES } from '../../lib/memory/bytes.ts';
import { CHECKSUM_PREFIX } from '../../lib/s3/checksums.ts';
import { type Content, describeContent, SETTLED_AFTER_MS, sameContent } from '../../lib/s3/content.ts';
import { mayBeArchived } from '../../lib/s3/lifecycle.ts';
import { formatRange, lengthOf, parseRange, resolveRange, type Span } from '../../lib/s3/range.ts';
import { isFolderOrAlias } from '../../lib/s3/spellings.ts';
import { splitName } from '../../lib/s3/target.ts';
import { isOutage, type UpstreamRequest, type UpstreamResponse } from '../../lib/s3/upstream/upstream.ts';
import { parseVariant, type Variant } from '../../lib/s3/variant.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Context } from '../../lib/wiring/context.ts';
import {
  type HeadEntry,
  type HeadFetch,
  NEVER_CONFIRMED,
  NOT_FETCHED_HERE,
  newStampPrefix,
} from '../storage/head-entry.ts';
import { BodyReader } from './body-reader.ts';
import type { Failures } from './failures.ts';
import type { Loader } from './loader.ts';

export type FetchSettings = Pick<Settings, 'CACHE_BLOCK_SIZE_BYTES' | 'CACHE_MAX_OBJECT_SIZE_BYTES'>;

/** What the node knows of an object before it asks the store. */
export interface Known {
  /** The cached head (metadata), which cannot answer this reader. */
  previous: HeadEntry | undefined;
  /** True if that head has expired or must be revalidated, and false if it only lacks a body or checksums. */
  isStale: boolean;
  hasBlocks: boolean;
  /** Finds the same content in another cached head of the object, so that both heads share its blocks. */
  twinOf(content: Content): Content | undefined;
  withFinalEdition(content: Content): Content;
  /** Whether other nodes can find this one, to take over the bytes that belong on them. */
  knowsFleet: boolean;
  mayPrefetch: boolean;
  signal: Signal;
}

interface Plan {
  method: 'GET' | 'HEAD';
  range?: string | undefined;
}

const UNSIZED: Content = { etag: '', size: Infinity, lastModified: '' };

/** Headers that depend on the requested range, and so are not cached. */
const EXTENT = /^content-(length|range)$/;

/** Fetches an object's head (its metadata) and, in the same request, the first of the wanted bytes. */
export class HeadFetcher {
  /** The number of the latest fetch. */
  sequence = NOT_FETCHED_HERE;
  private readonly stampPrefix = newStampPrefix();
  private readonly blockSize: number;
  private readonly maxResponseBytes: number;

  constructor(
    settings: FetchSettings,
    private readonly loader: Loader,
    private readonly failures: Failures,
    private readonly context: Context,
  ) {
    ({ blockSize: this.blockSize, maxResponseBytes: this.maxResponseBytes } = headSettings(settings));
  }

  /** Whether a cached head, or the result of another reader's fetch, can answer this request. */
  suits(found: HeadFetch, request: ReadRequest): boolean {
    if (found.kind === 'refusal') return true;
    if (found.kind === 'store-error') return found.body !== undefined || !request.wantsBody;
    if (request.wantsChecksums && !found.hasChecksums) return false;
    const { size } = found.head.content;
    return found.body !== undefined || size > SMALL_OBJECT_BYTES || !this.cacheableSpan(request, size);
  }

  async fetch(request: ReadRequest, known: Known): Promise<HeadFetch> {
    const variant = parseVariant(request.variant);
    const plan = this.plan(request, known);
    const found = await this.attempt(request, variant, suitedTo(variant, plan, request), known);
    // Only a GET shows whether an object in an archive can be read.
    const isInDoubt = found.isArchived && request.wantsBody;
    if (plan.method === 'GET' || (this.suits(found, request) && !isInDoubt)) return found;
    if (found.kind === 'store-error' && found.status !== 404) return found;
    // HEAD was the wrong guess: the object has been deleted or archived, or is now small, and the reader needs a body.
    return this.attempt(request, variant, { method: 'GET' }, known);
  }

  private async attempt(
    request: ReadRequest,
    variant: Variant,
    { method, range }: Plan,
    known: Known,
  ): Promise<HeadFetch & { isArchived?: boolean }> {
    const { clock, upstream } = this.context;
    const [sequence, began] = [++this.sequence, clock.now()];
    const refusal = { kind: 'refusal', reason: 'fetch-failed', sequence } as const;
    const asked: UpstreamRequest = {
      method,
      ...splitName(request.name),
      params: request.versionId ? [['versionId', request.versionId], ...variant.params] : variant.params,
      headers: { ...variant.headers, 'x-amz-checksum-mode': 'ENABLED', ...(range && { range }) },
      signal: known.signal,
    };
    try {
      const response = await upstream.send(asked);
      const { status, headers } = response;
      if (status >= 300)
        return {
          ...((await this.failures.ofResponse(asked, response)) ?? refusal),
          sequence,
          isOutage: isOutage(status),
        };
      const described = describeContent(status, headers);
      const isOfPart = variant.params.length > 0;
      const reason = whyNotKept(status, headers, isOfPart);
      const isArchived = method === 'HEAD' && mayBeArchived(headers);
      if (!described || reason || isArchived || isFolderOrAlias(request.name, described.content)) {
        response.discard();
        return { ...refusal, reason: reason ?? 'uncacheable', isArchived };
      }
      const stamp = `${this.stampPrefix}${sequence.toString(36)}`;
      const content = withEdition(described.content, known, isYoung(headers, clock.now() - began) ? stamp : '');
      const part = isOfPart && status === 206 ? described.span : null;
      const head = this.toHead(response, content, stamp, part);
      const sent = method === 'GET' ? described.span : undefined;
      const wanted = part ? { ...request, range: formatRange(part) } : request;
      const { body: fetchedBody, fetching } = await this.takeBody(wanted, response, content, sent, known);
      const body = fetchedBody ?? (content === known.previous?.head.content ? known.previous.body : undefined);
      const [hasChecksums, revalidated, now] = [status === 200 || isOfPart, known.isStale, clock.now()];
      return {
        kind: 'head',
        head,
        body,
        hasChecksums,
        revalidated,
        keptBody: body !== fetchedBody,
        fetching,
        sequence,
        fetchedAt: now,
        lastReadAt: now,
        reads: 0,
        diskSerial: undefined,
      };
    } catch (error) {
      return { ...(this.failures.ofError(error) ?? refusal), sequence, isOutage: true };
    }
  }

  /** Chooses the request to send. The size may be unknown, so it must suit both a small object and a large one. */
  private plan(request: ReadRequest, { previous, isStale, hasBlocks, knowsFleet }: Known): Plan {
    // The blocks may still be good, so fetch only the metadata. A conditional GET would not do: a 304 lacks it.
    if (previous ? previous.head.content.size > SMALL_OBJECT_BYTES : hasBlocks) return { method: 'HEAD' };
    // After a restart most objects on disk are unchanged, so small bodies are not fetched again either.
    if (previous?.body && previous.fetchedAt === NEVER_CONFIRMED) return { method: 'HEAD' };
    // A small object lacks its body or its checksums. A GET with no range brings both.
    if (previous && !isStale) return { method: 'GET' };
    if (!request.wantsBody) return { method: 'HEAD' };
    const range = parseRange(request.range);
    if (!range) return { method: 'GET' };
    // One page more, so that the answer holds whole pages wherever the object ends.
    if ('suffix' in range)
      return {
        method: 'GET',
        range: `bytes=-${range.suffix <= ONE_FETCH_BYTES && knowsFleet ? range.suffix + PAGE_BYTES : PAGE_BYTES}`,
      };
    const end = this.claimLimit(range, knowsFleet);
    const unsized = { name: '', versionId: '', blockSize: this.blockSize, content: UNSIZED };
    if (range.start >= end) return { method: 'HEAD' };
    return { method: 'GET', range: formatRange(toPages(unsized, { start: range.start, end })) };
  }

  /** How far the request for a head may go into a span. */
  private claimLimit(span: Span, knowsFleet: boolean): number {
    return knowsFleet ? firstFetchOf(span, this.blockSize).end : Math.min(span.end, stripeEnd(0, this.blockSize));
  }

  /** Returns the body of a small object. That of a larger one goes on into the cache's blocks. */
  private async takeBody(
    request: ReadRequest,
    response: UpstreamResponse,
    content: Content,
    sent: Span | undefined,
    { knowsFleet, mayPrefetch }: Known,
  ): Promise<Partial<Pick<HeadEntry, 'body' | 'fetching'>>> {
    const { size } = content;
    const wanted = this.cacheableSpan(request, size);
    const reader = sent && new BodyReader(response, lengthOf(sent), this.context.metrics);
    if (reader && size <= SMALL_OBJECT_BYTES) {
      if (lengthOf(sent) === size && size > 0 && (wanted || size <= this.maxResponseBytes))
        return { body: await reader.read(size) };
    } else if (reader && wanted && sent.start <= wanted.start) {
      const source = { name: request.name, versionId: request.versionId, content, blockSize: this.blockSize };
      const end = Math.min(sent.end, this.claimLimit(wanted, knowsFleet));
      const fetching = wanted.start < end ? toPages(source, { start: wanted.start, end }) : undefined;
      if (fetching && this.loader.adopt(source, reader, sent, fetching.end, mayPrefetch)) return { fetching };
    }
    response.discard();
    return { body: size === 0 ? NO_BYTES : undefined };
  }

  /** The bytes that a GET is answered with, unless they are too many to cache. */
  private cacheableSpan(request: ReadRequest, size: number): Span | undefined {
    const span = request.wantsBody ? resolveRange(parseRange(request.range), size) : undefined;
    return span && lengthOf(span) <= this.maxResponseBytes ? span : undefined;
  }

  private toHead({ status, headers }: UpstreamResponse, content: Content, stamp: string, part: Span | null): Head {
    return {
      stamp,
      content,
      headers: filterHeaders(
        headers,
        (name) => !PER_RESPONSE.test(name) && !EXTENT.test(name) && !name.startsWith(CHECKSUM_PREFIX),
      ),
      // On the answer to a range, a checksum may be that of one part.
      checksums: filterHeaders(
        headers,
        (name) => (status === 200 || part !== null) && name.startsWith(CHECKSUM_PREFIX),
      ),
      blockSize: this.blockSize,
      maxResponseBytes: this.maxResponseBytes,
      part,
    };
  }
}

/** The settings that this node sends to front ends with every head. */
export function headSettings(settings: FetchSettings): Pick<Head, 'blockSize' | 'maxResponseBytes'> {
  const { CACHE_BLOCK_SIZE_BYTES: blockSize, CACHE_MAX_OBJECT_SIZE_BYTES = Number.MAX_SAFE_INTEGER } = settings;
  return { blockSize, maxResponseBytes: CACHE_MAX_OBJECT_SIZE_BYTES };
}

/**
 * Whether the object is so new that an overwrite could still get the same Last-Modified. The Date header may be as late
 * as the end of the request, so the time waited is subtracted.
 */
function isYoung(headers: Headers, waitedMs: number): boolean {
  const now = Date.parse(headers.date ?? '') || Date.now();
  return !(now - waitedMs - Date.parse(headers['last-modified'] ?? '') >= SETTLED_AFTER_MS);
}

/**
 * Gives new content an edition, which tells its blocks from those of an overwrite with the same ETag, size and date.
 * Content that matches a cached head keeps that head's edition, since a write or a purge would have dropped the head.
 */
function withEdition(content: Content, { previous, twinOf, withFinalEdition }: Known, edition: string): Content {
  if (previous && sameContent(previous.head.content, content)) return previous.head.content;
  return twinOf(content) ?? (edition ? { ...content, edition } : withFinalEdition({ ...content, edition }));
}

/** A variant that depends on the method must be fetched with that method. A HEAD then becomes the smallest GET. */
function suitedTo({ method, params }: Variant, plan: Plan, { wantsChecksums }: ReadRequest): Plan {
  if (method === 'HEAD') return { method };
  if (method === undefined || plan.method === 'GET') return plan;
  return { method: 'GET', range: wantsChecksums || params.length > 0 ? undefined : 'bytes=0-0' };
}

function whyNotKept(status: number, headers: Headers, isOfPart: boolean): 'no-store' | 'uncacheable' | undefined {
  if (/(^|,)\s*no-store\s*(,|$)/i.test(headers['cache-control'] ?? '')) return 'no-store';
  // A restore or a replication ends with no write to invalidate the object, and clients poll HEAD to see it end.
  const restoring = headers['x-amz-restore']?.includes('ongoing-request="true"');
  // Some stores send one part of several as if it were the whole object.
  const hidesItsPlace = isOfPart && status === 200 && Number(headers['x-amz-mp-parts-count']) > 1;
  return restoring || hidesItsPlace || headers['x-amz-replication-status'] === 'PENDING' ? 'uncacheable' : undefined;
}
