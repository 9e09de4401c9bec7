import type { Signal } from '../../lib/async/cancellation.ts';
import { headFootprint } from '../../lib/blocks/footprint.ts';
import { headKey, nameInKey } from '../../lib/blocks/layout.ts';
import { Cache } from '../../lib/cache/index.ts';
import { listedName, partsOfName, ruleName } from '../../lib/fleet/listed-names.ts';
import type { ListReply, ListRequest, Refusal } from '../../lib/fleet/peer.ts';
import { filterHeaders, PER_RESPONSE } from '../../lib/http/message.ts';
import { collect, MiB, unshared } from '../../lib/memory/bytes.ts';
import { Scale } from '../../lib/memory/plan.ts';
import { canonicalQuery } from '../../lib/s3/auth/sigv4.ts';
import { errorCodeOf } from '../../lib/s3/error-document.ts';
import { parseQuery, splitName } from '../../lib/s3/target.ts';
import type { UpstreamRequest } from '../../lib/s3/upstream/upstream.ts';
import type { Context } from '../../lib/wiring/context.ts';
import type { Failures } from '../fetch/failures.ts';
import { Holds } from '../holds.ts';
import type { Ownership } from '../membership/ownership.ts';
import type { Rules } from '../rules.ts';
import { MAX_VARIANTS } from '../storage/head-entry.ts';
import type { Memory } from '../storage/memory.ts';
import { SharedFetches } from '../storage/shared-fetches.ts';
import type { RuleAgreement } from './agreement.ts';
import type { ListingRules } from './listing-rules.ts';

/** `sequence` numbers the fetches in the order in which they began. */
type Page = ListReply & { sequence: number; fetchedAt: number };

export interface ListingParts {
  rules: Rules;
  listingRules: ListingRules;
  ownership: Ownership;
  agreement: RuleAgreement;
  failures: Failures;
  memory: Memory;
}

const MAX_SHARE_OF_MEMORY = 1 / 4;
/** Enough for a page of a thousand versions with the longest object keys. */
const MAX_PAGE_BYTES = 4 * MiB;
/** Each fetch may hold a whole page in memory. */
const MAX_FETCHES = 32;

class TooLong extends Error {}

const refusal = (reason: Refusal['reason']): Refusal => ({ kind: 'refusal', reason });

/**
 * Caches pages of listings, for the rules that this node owns. A listing's name is its bucket and its `prefix`. A write
 * invalidates every listing whose name is a prefix of the object's name, and keeps it uncached until the write ends.
 */
export class Listings {
  /** How many pages have left so far. It measures the work of a change. */
  removals = 0;
  /** By the names of the objects that are being written. */
  readonly holds: Holds;
  private readonly pages: Cache<string, Page>;
  private readonly fetches: SharedFetches<Page>;
  private sequence = 0;
  private scale: Scale;

  constructor(
    private readonly parts: ListingParts,
    private memoryBytes: number,
    private readonly context: Context,
  ) {
    const { clock } = context;
    this.scale = new Scale(memoryBytes);
    const lifetime = (key: string, page: Page): number => this.remainingMs(nameInKey(key), page);
    this.holds = new Holds(clock);
    this.pages = new Cache<string, Page>({
      maxWeight: memoryBytes * MAX_SHARE_OF_MEMORY,
      weigh: (key, page) =>
        page.kind === 'listing' ? this.scale.weigh(headFootprint(key, [page.headers], page.body)) : 0,
      admit: (_, page) => page.kind === 'listing',
      expiry: { onCreate: lifetime, onUpdate: lifetime },
      pathOf: nameInKey,
      onRemove: (key) => {
        this.removals++;
        this.fetches.untrack(key);
        parts.memory.lend(this.pages.weight);
      },
      clock,
    });
    this.fetches = new SharedFetches(this.pages);
    parts.agreement.onDoubt = (): void => this.pages.clear();
  }

  async read(request: ListRequest, signal?: Signal): Promise<ListReply> {
    const { prefix, listMs } = this.parts.rules.for(request.name);
    if (listMs === 0) return refusal('rule');
    // The others may not know of a node that is still settling, so it must not rely on their answers.
    if (!this.parts.ownership.refusalFor(ruleName(prefix))) await this.parts.agreement.check(prefix);
    const reply = this.refusalFor(prefix) ?? (await this.pageFor(request, signal));
    const outcome = reply.kind === 'refusal' ? 'bypass' : reply.fetched ? 'miss' : 'hit';
    this.context.metrics.count('cache.listing', 1, outcome);
    return reply;
  }

  /** The names that a write to this object must also confirm: one for each listing rule that covers it. */
  namesFor(object: string): string[] {
    const prefixes = this.parts.listingRules.reported().filter((prefix) => object.startsWith(prefix));
    return prefixes.map((prefix) => listedName(prefix, object));
  }

  /** Invalidates the listings for a name from `namesFor`. */
  change(listed: string, writeId: string, holdMs: number): Refusal | undefined {
    const { owned, object } = partsOfName(listed);
    this.dropAbove(object);
    // While `dir` is an object, MinIO leaves what lies in `dir/` out of its listings.
    if (this.fetches.hasAnyUnder(`${object}/`)) this.pages.deleteUnder(`${object}/`);
    if (writeId && !this.holds.set(object, writeId, holdMs)) return refusal('held');
    return this.parts.ownership.refusalFor(owned);
  }

  purge(prefix: string): void {
    this.dropAbove(prefix);
    this.pages.deleteUnder(prefix);
  }

  /** Call when the rules or the budget may have changed. */
  reload(memoryBytes: number): void {
    const { rules, listingRules, agreement } = this.parts;
    if (listingRules.change(rules.listPrefixes)) agreement.reset();
    if (memoryBytes === this.memoryBytes) return;
    [this.memoryBytes, this.scale] = [memoryBytes, new Scale(memoryBytes)];
    this.pages.resize({ maxWeight: memoryBytes * MAX_SHARE_OF_MEMORY });
  }

  close(): void {
    this.parts.listingRules.close();
    this.pages.close();
    this.holds.close();
  }

  /** Drops the listings that could include this name. If they have very many pages, others may go with them. */
  private dropAbove(name: string): void {
    let pages = 0;
    for (const [...keys] of this.fetches.keysAbove(name)) {
      pages += keys.length;
      if (pages > 2 * MAX_VARIANTS) {
        this.pages.deleteUnder(nameInKey(keys[0] as string));
        return;
      }
      for (const key of keys) this.pages.delete(key);
    }
  }

  private remainingMs(name: string, { fetchedAt }: Page): number {
    return fetchedAt + this.parts.rules.for(name).listMs - this.context.clock.now();
  }

  private refusalFor(prefix: string): Refusal | undefined {
    const { ownership, agreement } = this.parts;
    return ownership.refusalFor(ruleName(prefix)) ?? (agreement.covers(prefix) ? undefined : refusal('settling'));
  }

  private async pageFor(request: ListRequest, signal: Signal | undefined): Promise<ListReply> {
    const variant = `${request.query} ${canonicalQuery(Object.entries(request.headers))}`;
    const key = headKey({ name: request.name, versionId: '', variant });
    const tooOld = request.refresh ? this.sequence : 0;
    const suits = ({ sequence }: Page): boolean => sequence > tooOld;
    const stored = this.pages.get(key);
    // The rule's time may have been shortened since the page was stored.
    if (stored && this.remainingMs(request.name, stored) <= 0) this.pages.delete(key);
    else if (stored?.kind === 'listing' && suits(stored)) return { ...stored, fetched: false };
    if (request.cachedOnly || (this.fetches.running >= MAX_FETCHES && !this.pages.loading(key))) return refusal('busy');
    const page = await this.fetches.share(key, suits, (_, shared) => this.fetch(request, shared), signal);
    this.parts.memory.lend(this.pages.weight);
    return page;
  }

  private async fetch(request: ListRequest, signal: Signal): Promise<Page> {
    const { prefix } = this.parts.rules.for(request.name);
    const order = { sequence: ++this.sequence, fetchedAt: this.context.clock.now() };
    // Taking a hold drops the cached pages, so only a fetch has to check for holds.
    const refused = this.refusalFor(prefix) ?? (this.holds.hasAnyUnder(request.name) ? refusal('held') : undefined);
    return { ...(refused ?? (await this.askStore(request, signal))), ...order };
  }

  private async askStore({ name, query, headers }: ListRequest, signal: Signal): Promise<ListReply> {
    const { failures } = this.parts;
    const { bucket } = splitName(name);
    const asked: UpstreamRequest = { method: 'GET', bucket, key: '', params: parseQuery(query), headers, signal };
    try {
      const response = await this.context.upstream.send(asked);
      if (response.status !== 200) return (await failures.ofResponse(asked, response)) ?? refusal('fetch-failed');
      const body = unshared(await collect(response.body, MAX_PAGE_BYTES, () => new TooLong()));
      if (errorCodeOf(body)) return refusal('fetch-failed');
      return {
        kind: 'listing',
        headers: filterHeaders(response.headers, (it) => !PER_RESPONSE.test(it)),
        body,
        fetched: true,
      };
    } catch (error) {
      return error instanceof TooLong ? refusal('uncacheable') : (failures.ofError(error) ?? refusal('fetch-failed'));
    }
  }
}
