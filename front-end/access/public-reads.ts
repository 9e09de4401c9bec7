import type { Signal } from '../../lib/async/cancellation.ts';
import { accessKeyOf } from '../../lib/fleet/usage.ts';
import type { HttpRequest, HttpResponse } from '../../lib/http/message.ts';
import { meansSomethingToS3 } from '../../lib/s3/parameters.ts';
import { objectName, type Params, type Target } from '../../lib/s3/target.ts';
import type { Upstream } from '../../lib/s3/upstream/upstream.ts';
import type { ClientKey } from '../../lib/settings/settings.ts';
import { relay, toUpstream } from '../forward.ts';
import { type BypassReason, markBypassed } from '../outcome.ts';
import { Read, type ReadParts } from '../read/read.ts';
import { parseRead, variantHeadersOf } from '../read/read-request.ts';
import { Slots } from '../slots.ts';
import { type AccessPolicy, denied, mayNameItsBucket } from './policy.ts';

export interface PublicReadsParts {
  policy: AccessPolicy;
  reads: ReadParts;
  upstream: Upstream;
  /** This store's limits on requests in flight, and on reads that bypass the cache, for all clients together. */
  maxRequests: number;
  maxBypasses: number;
}

/** The share of each of those limits that anonymous clients may use. The rest is kept for signed requests. */
const ANONYMOUS_SHARE = 1 / 4;
const CREDENTIAL_PARAM = /^(x-amz-(algorithm|credential|signature)|awsaccesskeyid|signature)$/i;
const PLAIN_PARAMS = ['x-id', 'partNumber'];

/** True only if there is no signature at all. A request with a bad one is refused, not treated as anonymous. */
export function isAnonymous({ headers }: HttpRequest, params: Params): boolean {
  return headers.authorization === undefined && !params.some(([name]) => CREDENTIAL_PARAM.test(name));
}

/** PUBLIC_PREFIXES: anybody may read the current version of an object there, and do nothing else. */
export class PublicReads {
  private readonly requests: Slots;
  private readonly bypasses: Slots;
  private readonly anybody: ClientKey;
  private readonly parts: PublicReadsParts;

  constructor(prefixes: string[], parts: PublicReadsParts) {
    this.anybody = { accessKeyId: '', secretAccessKey: '', access: 'read', prefixes };
    this.parts = parts;
    this.requests = new Slots(parts.maxRequests * ANONYMOUS_SHARE);
    this.bypasses = new Slots(parts.maxBypasses * ANONYMOUS_SHARE);
  }

  answer({ method, headers, body, signal }: HttpRequest, asked: Target): Promise<HttpResponse> {
    // Links pick up parameters such as `fbclid` as they are passed around. The store never sees those.
    const target = { ...asked, params: asked.params.filter(([name]) => meansSomethingToS3(name)) };
    const isPlain =
      !mayNameItsBucket(target) &&
      body === undefined &&
      target.params.every(([name]) => PLAIN_PARAMS.includes(name)) &&
      variantHeadersOf(headers, ['origin']) !== null;
    const read = isPlain ? parseRead(method, target, headers) : undefined;
    if (!read) throw denied('without a signature, only the current version of a public object can be read');
    this.parts.policy.check(this.anybody, method, 'read-object', target, headers);
    const forward = (reason: BypassReason, cancel: Signal | undefined): Promise<HttpResponse> =>
      this.bypasses.run(async () => {
        const response = relay(
          await this.parts.upstream.send({ ...toUpstream(method, target, headers, []), signal: cancel }),
        );
        markBypassed(response.headers, reason);
        return response;
      });
    const call = {
      name: objectName(target),
      bucket: target.bucket,
      accessKey: accessKeyOf(this.anybody),
      signal,
      forward,
    };
    return this.requests.run(async () => new Read(call, this.parts.reads).run(read), 'sent');
  }
}
