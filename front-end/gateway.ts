import { Cancelled } from '../lib/async/cancellation.ts';
import type { Eventually } from '../lib/async/eventually.ts';
import type { Contents } from '../lib/blocks/contents.ts';
import { CREDENTIALS_PATH, HEALTH_PATH, OPERATIONS_PATH } from '../lib/fleet/operations.ts';
import type { FleetView } from '../lib/fleet/view.ts';
import type { HttpRequest, HttpResponse } from '../lib/http/message.ts';
import { Verifier } from '../lib/s3/auth/verifier.ts';
import { errorResponse, S3Error } from '../lib/s3/errors.ts';
import { bucketOfHost, locate, type Params, parseQuery, type Target } from '../lib/s3/target.ts';
import { UpstreamError } from '../lib/s3/upstream/upstream.ts';
import { type ClientKey, clientKeys, type Settings } from '../lib/settings/settings.ts';
import { PerStore } from '../lib/settings/store.ts';
import { recordablePath } from '../lib/telemetry/exchange.ts';
import type { Context } from '../lib/wiring/context.ts';
import { denied } from './access/policy.ts';
import { isAnonymous } from './access/public-reads.ts';
import { RateLimits } from './access/rate-limit.ts';
import { RoleExchange } from './access/role-exchange.ts';
import { TemporaryKeys } from './access/temporary-keys.ts';
import { FormUploads, isFormUpload } from './forms/form-uploads.ts';
import { healthResponse, OperationsApi } from './operations-api.ts';
import { type CommonParts, commonParts } from './read/parts.ts';
import { RequestRecord } from './request-record.ts';
import { StoreGateway } from './store-gateway.ts';

/**
 * The front end, as one function from a request to a response. Entry points only translate. It finds out who asks, and
 * hands the request to the gateway of its bucket's store.
 */
export class Gateway {
  /** Those under which a host name can name a bucket. */
  readonly domains: readonly string[];
  private verifier!: Verifier<ClientKey>;
  private temporaryKeys!: TemporaryKeys;
  private roleExchange: RoleExchange | undefined;
  private readonly rateLimits: RateLimits;
  private readonly common: CommonParts;
  private readonly stores: PerStore<StoreGateway>;
  private readonly forms: FormUploads;
  private readonly operations: OperationsApi;
  private readonly settings: Settings;
  private readonly context: Context;

  constructor(settings: Settings, view: FleetView, context: Context, local?: Contents) {
    this.settings = settings;
    this.context = context;
    this.domains = settings.VIRTUAL_HOST_DOMAINS ?? [];
    this.setKeys(clientKeys(settings));
    this.rateLimits = new RateLimits(context.clock);
    this.common = commonParts(view, settings, context, local);
    context.metrics.gauge('cache.pending_requests', () => this.common.slots.taken);
    this.stores = new PerStore(settings, (store) => {
      const has = (bucket: string): boolean => this.stores.of(bucket) === gateway;
      const gateway: StoreGateway = new StoreGateway({ ...store, has }, this.common);
      return gateway;
    });
    const keyOf = (accessKeyId: string, token?: string): ClientKey => this.verifier.keyOf(accessKeyId, token);
    const formParts = { keyOf, rateLimits: this.rateLimits, refuse: this.refuse.bind(this) };
    this.forms = new FormUploads(formParts, settings, context);
    this.operations = new OperationsApi(view, settings, context);
  }

  /** What requests hold now. All of it is zero when there are none. */
  get inUse(): Record<string, number> {
    const { contents, relayBudget, slots } = this.common;
    return { ...contents.inUse, relayedBytes: relayBudget.used, slots: slots.taken, forms: this.forms.slots.taken };
  }

  /** Takes up the size of the copies, and the rules, which have been changed in the settings. */
  reload(): void {
    this.common.reload();
    for (const store of this.stores.all) store.guessWith(this.common.guesser);
  }

  /** For keys that rotate while the front end runs. */
  setKeys(keys: readonly ClientKey[]): void {
    const { CLIENT_SIGNATURE_V2, CLIENT_ROLES = [], CACHE_IGNORED_PARAMS: ignoredParams = [] } = this.settings;
    const version2 = CLIENT_SIGNATURE_V2 ? { domains: this.domains, ignoredParams } : undefined;
    this.temporaryKeys = new TemporaryKeys(CLIENT_ROLES, keys);
    this.verifier = new Verifier<ClientKey>(keys, { version2, temporary: this.temporaryKeys });
  }

  /** The access key that a request names, whether or not its signature is right. */
  claimedKey(request: HttpRequest): ClientKey | undefined {
    try {
      return this.verifier.claimedKey(request, parseQuery(request.query));
    } catch {
      return undefined;
    }
  }

  /** Never rejects: every failure is an S3 error document. */
  handle(request: HttpRequest, record = new RequestRecord()): Eventually<HttpResponse> {
    const { clock, metrics } = this.context;
    const began = clock.now();
    const report = (response: HttpResponse): HttpResponse => {
      record.report(response, clock.now() - began, metrics);
      return response;
    };
    const refuse = (error: unknown): HttpResponse => report(this.refuse(error, request));
    try {
      const response = this.route(request, record);
      return response instanceof Promise ? response.then(report, refuse) : report(response);
    } catch (error) {
      return refuse(error);
    }
  }

  private route(request: HttpRequest, record: RequestRecord): Eventually<HttpResponse> {
    const { method, headers } = request;
    const params = parseQuery(request.query);
    if (method === 'OPTIONS') {
      record.operation = 'preflight';
      const target = this.targetOf(request, params);
      return this.stores.of(target.bucket).preflight(request, target);
    }
    const operates =
      request.path.startsWith(OPERATIONS_PATH) && bucketOfHost(headers.host ?? '', this.domains) === undefined;
    if (operates) record.operation = 'cache-api';
    if (operates && isRead(method) && request.path === HEALTH_PATH) return healthResponse(method);
    if (operates && request.path === CREDENTIALS_PATH) {
      if (!this.settings.CLIENT_ROLES?.length) throw denied('this cache has no CLIENT_ROLES');
      this.roleExchange ??= new RoleExchange(this.settings, this.context.log);
      return this.roleExchange.answer(request, this.temporaryKeys);
    }
    if (this.settings.PUBLIC_PREFIXES && isRead(method) && !operates && isAnonymous(request, params)) {
      const target = this.targetOf(request, params);
      const { publicReads } = this.stores.of(target.bucket);
      if (publicReads) {
        record.operation = 'read-object';
        record.readsObject = true;
        return publicReads.answer(request, target);
      }
    }
    if (!operates && isFormUpload(request, params)) {
      record.operation = 'write-object';
      const target = this.targetOf(request, params);
      return this.forms.answer(request, target, this.stores.of(target.bucket), record);
    }

    const verified = this.verifier.verify(request, params);
    this.rateLimits.spend(verified.key);
    const signed = verified.plain ?? { request, params };
    if (operates) return this.operations.handle(signed.request, signed.params, verified.key);
    const target = this.targetOf(signed.request, signed.params);
    return this.stores.of(target.bucket).answer(signed.request, target, verified, record);
  }

  private targetOf(request: HttpRequest, params: Params): Target {
    const { bucket, key } = locate(request, this.domains);
    const ignored = key !== '' && isRead(request.method) ? this.settings.CACHE_IGNORED_PARAMS : undefined;
    return { bucket, key, params: ignored ? params.filter(([name]) => !ignored.includes(name)) : params };
  }

  private refuse(error: unknown, request: HttpRequest): HttpResponse {
    const [method, path] = [request.method, recordablePath(request)];
    const { metrics, log } = this.context;
    // Nobody will read this answer.
    if (error instanceof Cancelled) return errorResponse(new S3Error('RequestTimeout', 'The client has gone.'), method);
    if (error instanceof S3Error) {
      if (!(error instanceof UpstreamError)) metrics.countTrouble('cache.refused', 1, error.code);
      log.debug({ method, path, code: error.code }, 'Refused a request');
      return errorResponse(error, method);
    }
    metrics.countTrouble('cache.internal_error');
    log.error({ method, path, error, stack: error instanceof Error ? error.stack : undefined }, 'A request failed');
    return errorResponse(new S3Error('InternalError', 'We encountered an internal error. Please try again.'), method);
  }
}

function isRead(method: string): boolean {
  return method === 'GET' || method === 'HEAD';
}
