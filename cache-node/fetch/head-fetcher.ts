import { randomBytes } from 'node:crypto';
import { collect, KiB, NO_BYTES, unshared } from '../../lib/bytes.ts';
import type { Context } from '../../lib/context.ts';
import { align, BLOCKS_PER_STRIPE, SMALL_OBJECT_BYTES } from '../../lib/fleet/layout.ts';
import type { Head, ReadRequest, RefusalReason } from '../../lib/fleet/peer.ts';
import { filterHeaders, type Headers, PER_RESPONSE } from '../../lib/http/message.ts';
import { CHECKSUM_PREFIX } from '../../lib/s3/checksums.ts';
import { type Content, describeContent } from '../../lib/s3/content.ts';
import { formatRange, lengthOf, parseRange, resolveRange, type Span } from '../../lib/s3/range.ts';
import { splitName } from '../../lib/s3/target.ts';
import { UpstreamError, type UpstreamResponse } from '../../lib/s3/upstream/upstream.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { HeadEntry, HeadFetch } from '../storage/memory.ts';
import type { BlockFetcher } from './block-fetcher.ts';
import { readPieces } from './read-pieces.ts';

export type FetchSettings = Pick<Settings, 'CACHE_BLOCK_SIZE_BYTES' | 'CACHE_MAX_OBJECT_SIZE_BYTES'>;

interface Plan {
  method: 'GET' | 'HEAD';
  range?: string;
}

/** These depend on the range that was asked for. */
const EXTENT = /^content-(length|range)$/;
const MAX_ERROR_BYTES = 64 * KiB;

/** Fetches a head, and in the same request as much of what the reader wants as belongs on the owner. */
export class HeadFetcher {
  /** How many fetches have begun. */
  sequence = 0;
  private readonly stampPrefix = randomBytes(9).toString('base64url');
  private readonly settings: FetchSettings;
  private readonly blocks: BlockFetcher;
  private readonly context: Context;

  constructor(settings: FetchSettings, blocks: BlockFetcher, context: Context) {
    this.settings = settings;
    this.blocks = blocks;
    this.context = context;
  }

  /** Whether what is stored, or what another reader's fetch brought, answers this request. */
  suits(found: HeadFetch, request: ReadRequest): boolean {
    if (found.kind === 'refusal') return true;
    if (found.kind === 'store-error') return found.body !== undefined || !request.wantsBody;
    if (request.wantsChecksums && !found.hasChecksums) return false;
    const { size } = found.head.content;
    return found.body !== undefined || size > SMALL_OBJECT_BYTES || !this.cacheableSpan(request, size);
  }

  async fetch(request: ReadRequest, unsuitable: HeadEntry | undefined): Promise<HeadFetch> {
    const sequence = ++this.sequence;
    const refuse = (reason: RefusalReason): HeadFetch => ({ kind: 'refusal', reason, sequence });
    const { method, range } = this.plan(request, unsuitable);
    try {
      const response = await this.context.upstream.send({
        method,
        ...splitName(request.name),
        params: request.versionId ? [['versionId', request.versionId]] : [],
        headers: { 'x-amz-checksum-mode': 'ENABLED', ...(range && { range }) },
      });
      const { status, headers } = response;
      // Asking again would only add to the load of a store that is unwell. Other errors may be down to how we asked.
      // The error of a HEAD has no document, so it cannot answer a GET.
      if ((status === 404 || status >= 500) && (method === 'GET' || !request.wantsBody)) {
        const document = await collect(
          response.body,
          MAX_ERROR_BYTES,
          () => new UpstreamError('The error is too long', true),
        );
        const body = method === 'GET' ? unshared(document) : undefined;
        return { kind: 'store-error', status, headers, body, fetched: true, sequence };
      }
      const described = describeContent(status, headers);
      if (!described || isInTransition(headers)) {
        response.discard();
        return refuse(status < 300 ? 'uncacheable' : 'fetch-failed');
      }
      const head = this.toHead(response, described.content, sequence);
      const body = await this.takeBody(
        request,
        response,
        described.content,
        method === 'GET' ? described.span : undefined,
      );
      const hasChecksums = status === 200;
      const now = this.context.clock.now();
      return { kind: 'head', head, body, hasChecksums, sequence, fetchedAt: now, lastReadAt: now, reads: 0 };
    } catch (error) {
      if (error instanceof UpstreamError) return refuse('fetch-failed');
      throw error;
    }
  }

  /** The size is not known yet, so this guesses the one request that a small object and a large one both can use. */
  private plan(request: ReadRequest, unsuitable: HeadEntry | undefined): Plan {
    // A head that only lacks something is completed, in the way that loses nothing it had.
    if (unsuitable && !request.refresh)
      return { method: unsuitable.head.content.size <= SMALL_OBJECT_BYTES ? 'GET' : 'HEAD' };
    if (!request.wantsBody) return { method: 'HEAD' };
    const range = parseRange(request.range);
    if (!range) return { method: 'GET' };
    if ('suffix' in range) return { method: 'GET', range: `bytes=-${SMALL_OBJECT_BYTES}` };
    const first = this.inFirstStripe(range, Infinity);
    return lengthOf(first) > 0 ? { method: 'GET', range: formatRange(first) } : { method: 'HEAD' };
  }

  /** Returns the body of a small object. That of a larger one goes on arriving as blocks after this has returned. */
  private async takeBody(
    request: ReadRequest,
    response: UpstreamResponse,
    content: Content,
    sent: Span | undefined,
  ): Promise<Buffer | undefined> {
    const { size } = content;
    const wanted = this.cacheableSpan(request, size);
    const small = size <= SMALL_OBJECT_BYTES;
    if (
      small &&
      sent &&
      lengthOf(sent) === size &&
      size > 0 &&
      (wanted || size <= this.settings.CACHE_MAX_OBJECT_SIZE_BYTES)
    ) {
      for await (const body of readPieces(response, [size], this.context.metrics)) return body;
    }
    const run = !small && wanted ? this.inFirstStripe(wanted, size) : undefined;
    if (run && run.start === sent?.start && run.start < run.end && run.end <= sent.end) {
      const source = { name: request.name, versionId: request.versionId, content };
      this.blocks.adopt(source, run, this.settings.CACHE_BLOCK_SIZE_BYTES, response);
    } else response.discard();
    return size === 0 ? NO_BYTES : undefined;
  }

  /** The bytes that a GET is answered with, unless they are too many to cache. */
  private cacheableSpan(request: ReadRequest, size: number): Span | undefined {
    const span = request.wantsBody ? resolveRange(parseRange(request.range), size) : undefined;
    return span && lengthOf(span) <= this.settings.CACHE_MAX_OBJECT_SIZE_BYTES ? span : undefined;
  }

  private inFirstStripe(span: Span, size: number): Span {
    const blockSize = this.settings.CACHE_BLOCK_SIZE_BYTES;
    return align(span, blockSize, Math.min(size, blockSize * BLOCKS_PER_STRIPE));
  }

  private toHead({ status, headers }: UpstreamResponse, content: Content, sequence: number): Head {
    return {
      stamp: `${this.stampPrefix}${sequence.toString(36)}`,
      content,
      headers: filterHeaders(
        headers,
        (name) => !PER_RESPONSE.test(name) && !EXTENT.test(name) && !name.startsWith(CHECKSUM_PREFIX),
      ),
      // On a partial answer a checksum may be that of one part.
      checksums: filterHeaders(headers, (name) => status === 200 && name.startsWith(CHECKSUM_PREFIX)),
      blockSize: this.settings.CACHE_BLOCK_SIZE_BYTES,
      maxResponseBytes: this.settings.CACHE_MAX_OBJECT_SIZE_BYTES,
    };
  }
}

/** These states end with no write, and clients poll HEAD to see that happen. */
function isInTransition(headers: Headers): boolean {
  const restoring = headers['x-amz-restore']?.includes('ongoing-request="true"');
  return restoring || headers['x-amz-replication-status'] === 'PENDING';
}
