import type { Signal } from '../lib/async/cancellation.ts';
import type { Eventually } from '../lib/async/eventually.ts';
import type { Scope } from '../lib/fleet/peer.ts';
import { accessKeyOf } from '../lib/fleet/usage.ts';
import type { FleetView } from '../lib/fleet/view.ts';
import { filterHeaders, type HttpRequest, type HttpResponse } from '../lib/http/message.ts';
import type { Verified } from '../lib/s3/auth/verifier.ts';
import { MAX_DELETE_LIST_BYTES, parseDeleteList } from '../lib/s3/delete-list.ts';
import { openPayload, withoutFraming } from '../lib/s3/payload.ts';
import { objectName, param, type Target } from '../lib/s3/target.ts';
import type { UpstreamRequest } from '../lib/s3/upstream/upstream.ts';
import type { ClientKey, Settings } from '../lib/settings/settings.ts';
import type { Store } from '../lib/settings/store.ts';
import type { Context } from '../lib/wiring/context.ts';
import { classify, type Operation } from './access/operation.ts';
import { AccessPolicy, type PolicyStore } from './access/policy.ts';
import { PublicReads } from './access/public-reads.ts';
import { listAllBuckets } from './all-buckets.ts';
import { relay, requireContentLength, toUpstream } from './forward.ts';
import { Bypass, type BypassReason, markBypassed } from './outcome.ts';
import { ListingReads } from './read/listing-reads.ts';
import { type CommonParts, partsFor } from './read/parts.ts';
import { Read, type ReadParts } from './read/read.ts';
import { parseRead } from './read/read-request.ts';
import type { RelayBudget } from './relay-budget.ts';
import { RequestRecord } from './request-record.ts';
import type { Slots } from './slots.ts';
import { changedBy, deletedBy } from './write/changes.ts';
import { withOwnLocation } from './write/location.ts';
import { Uploads } from './write/uploads.ts';
import { Write } from './write/write.ts';

/** Anybody can send a preflight, without a key. */
const SHARE_FOR_PREFLIGHTS = 1 / 4;

/** A request that has been authenticated and allowed. */
interface Call {
  request: HttpRequest;
  target: Target;
  operation: Operation;
  verified: Verified<ClientKey>;
  record: RequestRecord;
}

/** Answers for the buckets of one store, once it is known who asks. It keeps to that store's share of every budget. */
export class StoreGateway {
  readonly publicReads: PublicReads | undefined;
  readonly policy: AccessPolicy;
  /** Browsers upload slowly, so the files of forms get only half of the memory for bodies. */
  readonly formBudget: RelayBudget;
  private readonly slots: Slots;
  private readonly preflights: Slots;
  private readonly reads: ReadParts;
  private readonly listings: ListingReads | undefined;
  private readonly uploads: Uploads;
  private readonly view: FleetView;
  private readonly settings: Settings;
  private readonly context: Context;

  constructor(store: Store & PolicyStore, common: CommonParts) {
    const { view, settings, context } = common;
    this.view = view;
    this.settings = settings;
    this.context = context;
    this.policy = new AccessPolicy(settings.FLEET_ROSTER, store);
    this.reads = partsFor(common, store);
    const { slots, relayBudget } = this.reads;
    this.slots = slots;
    this.preflights = this.slots.part(SHARE_FOR_PREFLIGHTS);
    this.formBudget = relayBudget.part(1 / 2);
    if (settings.CACHE_ENABLED && !settings.CACHE_DRYRUN) this.listings = new ListingReads(this.reads, context.clock);
    this.uploads = new Uploads(store.isAws, relayBudget, context.upstream);
    if (!settings.PUBLIC_PREFIXES) return;
    const sureShare = Math.min(store.share, 1 / (1 + (settings.UPSTREAM_ROUTES?.length ?? 0)));
    this.publicReads = new PublicReads(settings.PUBLIC_PREFIXES, {
      policy: this.policy,
      reads: this.reads,
      upstream: context.upstream,
      maxRequests: settings.MAX_REQUESTS * sureShare,
      maxBypasses: common.relayBudget.maxStreams * sureShare,
    });
  }

  /** A reload may switch the guessing on or off. */
  guessWith(guesser: ReadParts['guesser']): void {
    this.reads.guesser = guesser;
  }

  answer(
    request: HttpRequest,
    target: Target,
    verified: Verified<ClientKey>,
    record = new RequestRecord(),
  ): Eventually<HttpResponse> {
    const { method, headers, signal } = request;
    const readsObject = target.key !== '' && (method === 'GET' || method === 'HEAD');
    const read = readsObject ? parseRead(method, target, headers) : undefined;
    const cacheable = read !== undefined && !(read instanceof Bypass);
    const operation = cacheable ? 'read-object' : classify(request, target);
    record.operation = operation;
    record.readsObject = read !== undefined;
    const call = { request, target, verified, operation, record };
    this.policy.check(verified.key, method, operation, target, headers);
    if (this.listings && operation === 'list-objects' && param(target.params, 'uploads') === undefined && !request.body)
      return this.listings
        .answer({ target, headers, signal, forward: (reason) => this.forward(call, reason, signal) })
        .then((listing) => this.reads.guesser?.listings.watch(target, listing) ?? listing);
    if (operation === 'list-buckets' && this.settings.UPSTREAM_ROUTES?.length)
      return this.slots.run(() => listAllBuckets(target.params, this.settings, this.context.upstream, signal));
    if (!read) return this.slots.run(() => this.forward(call, undefined, signal));
    const name = cacheable ? read.name : objectName(target);
    const forward = (reason: BypassReason, cancel: Signal | undefined): Promise<HttpResponse> => {
      record.bypassed = true;
      return this.forward(call, reason, cancel);
    };
    const mayRead = (other: string): boolean => this.policy.mayRead(verified.key, other);
    const accessKey = accessKeyOf(verified.key);
    return new Read({ name, bucket: target.bucket, accessKey, signal, mayRead, forward }, this.reads).run(read);
  }

  /** A browser cannot sign its preflight. It goes on unsigned, and with nothing but what CORS needs. */
  preflight({ headers, signal }: HttpRequest, target: Target): Promise<HttpResponse> {
    const cors = filterHeaders(headers, (name) => name === 'origin' || name.startsWith('access-control-request-'));
    const request = { ...toUpstream('OPTIONS', target, cors, []), unsigned: true, signal };
    return this.preflights.run(async () => {
      const response = await this.send(request, undefined);
      markBypassed(response.headers);
      return response;
    });
  }

  private async forward(
    call: Call,
    reason: BypassReason | undefined,
    signal: Signal | undefined,
  ): Promise<HttpResponse> {
    const { request, target, operation, verified, record } = call;
    const vouchedFor = this.policy.trusts(verified.key) ? verified.signedHeaders : [];
    const outgoing = toUpstream(request.method, target, withoutFraming(request.headers, verified), vouchedFor);
    outgoing.signal = signal;
    this.policy.checkForwarded(outgoing);
    const payload = openPayload(request, verified);
    if (!payload) requireContentLength(request, target, operation);
    const authorise = (name: string): void => this.policy.checkObject(verified.key, name);
    const response = await (operation === 'delete-objects'
      ? this.uploads.withWholeBody(outgoing, payload, MAX_DELETE_LIST_BYTES, (whole, list) => {
          record.batch = parseDeleteList(list).map((object) => ({ bucket: target.bucket, ...object }));
          return this.send(whole, deletedBy(outgoing, record.batch, authorise));
        })
      : this.uploads.withBody(outgoing, payload, (ready) => this.send(ready, changedBy(outgoing, operation))));
    markBypassed(response.headers, reason);
    return withOwnLocation(response, request, target, this.settings.VIRTUAL_HOST_DOMAINS);
  }

  private async send(request: UpstreamRequest, changes: Scope | undefined): Promise<HttpResponse> {
    if (changes) return new Write(changes, this.view, this.context).run(request);
    return relay(await this.context.upstream.send(request));
  }
}
