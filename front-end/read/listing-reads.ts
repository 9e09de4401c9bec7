import type { Signal } from '../../lib/async/cancellation.ts';
import type { Clock } from '../../lib/async/clock.ts';
import { SMALL_OBJECT_BYTES } from '../../lib/blocks/layout.ts';
import { ruleName } from '../../lib/fleet/listed-names.ts';
import { type Listing, type ListReply, type ListRequest, unlessPeerError } from '../../lib/fleet/peer.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import type { Headers, HttpResponse } from '../../lib/http/message.ts';
import { SIGNATURE_PARAM } from '../../lib/s3/auth/claim.ts';
import { canonicalQuery } from '../../lib/s3/auth/sigv4.ts';
import { nextRequestId, slowDown } from '../../lib/s3/errors.ts';
import type { CacheableNames } from '../../lib/s3/spellings.ts';
import { param, type Target } from '../../lib/s3/target.ts';
import { VARIANT_HEADERS } from '../../lib/s3/variant.ts';
import { Bypass, type BypassReason, markCached } from '../outcome.ts';
import type { RelayBudget } from '../relay-budget.ts';
import type { Slots } from '../slots.ts';
import { cacheWishOf, variantHeadersOf } from './read-request.ts';
import { failureResponse } from './responses.ts';

export interface ListingCall {
  target: Target;
  headers: Headers;
  signal: Signal | undefined;
  /** Sends the listing to the store. The reason is undefined if no rule asks for it to be cached. */
  forward(reason: BypassReason | undefined): Promise<HttpResponse>;
}

export interface ListingReadsParts {
  view: FleetView;
  slots: Slots;
  relayBudget: RelayBudget;
  cacheableNames: CacheableNames;
}

const LISTING_HEADERS = [...VARIANT_HEADERS, 'x-amz-optional-object-attributes'];
const RULES_REFRESH_MS = 10_000;
const PING_DEADLINE_MS = 250;

/** Answers listings from the node that owns their cache rule. The nodes have the rules; our copy is only a hint. */
export class ListingReads {
  private prefixes: readonly string[] | undefined;
  private latest: { done: Promise<void>; began: number } | undefined;
  private pings = 0;

  constructor(
    private readonly parts: ListingReadsParts,
    private readonly clock: Clock,
  ) {}

  async answer(call: ListingCall): Promise<HttpResponse> {
    const { slots, cacheableNames } = this.parts;
    const name = `${call.target.bucket}/${param(call.target.params, 'prefix') ?? ''}`;
    const rule = (await this.listPrefixes()).find((prefix) => name.startsWith(prefix));
    if (rule === undefined) return slots.run(() => call.forward(undefined));
    const request = cacheableNames.has(name) ? parseListing(name, call) : new Bypass('request');
    if (request instanceof Bypass) return slots.run(() => call.forward(request.reason));
    if (slots.isFull) {
      const hit = await this.ask(rule, { ...request, cachedOnly: true }, call.signal);
      return hit instanceof Bypass ? Promise.reject(slowDown()) : hit;
    }
    return slots.run(async () => {
      const answer = await this.ask(rule, request, call.signal);
      return answer instanceof Bypass ? call.forward(answer.reason) : answer;
    });
  }

  private async ask(rule: string, request: ListRequest, signal: Signal | undefined): Promise<HttpResponse | Bypass> {
    const { view } = this.parts;
    let reply: ListReply | undefined;
    do {
      reply = await view.peerFor(ruleName(rule))?.list(request, signal).catch(unlessPeerError);
    } while (reply?.kind === 'refusal' && view.learn(reply.epoch) && reply.reason === 'not-owner');
    if (!reply) view.refreshSoon();
    if (!reply || reply.kind === 'refusal') return new Bypass(reply?.reason ?? 'unreachable');
    const response = reply.kind === 'listing' ? this.toResponse(reply) : failureResponse(reply, true);
    if (!response) return new Bypass('busy');
    response.headers['x-amz-request-id'] ??= nextRequestId();
    markCached(response.headers, reply.fetched && (request.refresh ? 'request' : 'miss'));
    return response;
  }

  /** Undefined if slow clients have used up the memory budget for bodies. */
  private toResponse({ headers, body }: Listing): HttpResponse | undefined {
    const { relayBudget } = this.parts;
    const response = { status: 200, headers: { ...headers, 'content-length': String(body.length) }, body };
    if (body.length <= SMALL_OBJECT_BYTES) return response;
    if (!relayBudget.tryTake(body.length)) return undefined;
    return { ...response, body: (write) => write(body).finally(() => relayBudget.giveBack(body.length)) };
  }

  /** The prefixes of the rules that cache listings, longest first. Only the first call waits for a node. */
  private async listPrefixes(): Promise<readonly string[]> {
    const now = this.clock.now();
    if (!this.latest || now > this.latest.began + RULES_REFRESH_MS)
      this.latest = { done: this.learnRules(), began: now };
    if (!this.prefixes) await this.latest.done;
    return this.prefixes ?? [];
  }

  private async learnRules(): Promise<void> {
    const { view } = this.parts;
    await view.ready();
    const nodes = view.current?.nodes ?? [];
    const node = nodes[this.pings++ % nodes.length];
    if (node === undefined) view.refreshSoon();
    const reply =
      node === undefined
        ? undefined
        : await view.peers
            .get(node)
            .ping(PING_DEADLINE_MS)
            .catch(() => undefined);
    this.prefixes = reply?.listPrefixes ?? this.prefixes ?? [];
    if (!reply) this.latest = undefined;
  }
}

function parseListing(name: string, { target, headers }: ListingCall): ListRequest | Bypass {
  const params = target.params.filter(([field]) => field !== 'x-id' && !SIGNATURE_PARAM.test(field));
  const variant = variantHeadersOf(headers, LISTING_HEADERS);
  // Ceph answers in JSON if it is asked to.
  const isPlain = !/json/i.test(headers.accept ?? '') && !Object.keys(headers).some((it) => /^(range|if-.*)$/.test(it));
  const hasOddParam = params.some(([field]) => /^(x-amz-|response-)/i.test(field) && !LISTING_HEADERS.includes(field));
  if (variant === null || !isPlain || hasOddParam) return new Bypass('request');
  const wish = cacheWishOf(headers);
  if (wish === 'no-store') return new Bypass(wish);
  return {
    name,
    query: canonicalQuery(params),
    headers: variant ?? {},
    refresh: wish === 'refresh',
    cachedOnly: false,
  };
}
