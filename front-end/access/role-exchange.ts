import { systemClock, within } from '../../lib/async/clock.ts';
import type { ProcessCredentials } from '../../lib/fleet/operations.ts';
import { HttpClient } from '../../lib/http/client.ts';
import { type Headers, type HttpRequest, type HttpResponse, jsonResponse } from '../../lib/http/message.ts';
import { collect, KiB } from '../../lib/memory/bytes.ts';
import { formatAddress } from '../../lib/net/address.ts';
import { parseTimestamp } from '../../lib/s3/auth/claim.ts';
import { type Proof, parseProof, STS_BODY, type StsPlace, stsHeadersOf } from '../../lib/s3/auth/identity-proof.ts';
import { principalOfCaller } from '../../lib/s3/auth/principal.ts';
import { textsAt } from '../../lib/s3/error-document.ts';
import { S3Error } from '../../lib/s3/errors.ts';
import { parseQuery } from '../../lib/s3/target.ts';
import { isOutage } from '../../lib/s3/upstream/upstream.ts';
import { proxyFor } from '../../lib/settings/proxy.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import { awsEndpoint } from '../../lib/settings/store.ts';
import type { Log } from '../../lib/telemetry/log.ts';
import { Slots } from '../slots.ts';
import { denied } from './policy.ts';
import type { TemporaryKeys } from './temporary-keys.ts';

const MAX_PROOF_BYTES = 32 * KiB;
const MAX_PROOF_AGE_MS = 5 * 60_000;
const MAX_ANSWER_BYTES = 16 * KiB;
const STS_TIMEOUT_MS = 5000;
/** Of MAX_REQUESTS. Anybody can start an exchange without an access key, and then send its proof slowly. */
const SHARE_FOR_EXCHANGES = 1 / 16;
const PROOF_PATIENCE_MS = 3000;

/**
 * `/_cache/credentials`: gives an IAM role a temporary access key. The client sends a proof, the signature of an STS
 * GetCallerIdentity request, and STS tells us who signed it.
 */
export class RoleExchange {
  private readonly slots: Slots;
  private readonly sts: StsPlace;
  private readonly client: HttpClient;
  private readonly hosts: readonly string[];
  private readonly log: Log;

  constructor(settings: Settings, log: Log) {
    const region = settings.FLEET_ROSTER_REGION ?? settings.UPSTREAM_REGION;
    const endpoint = settings.CLIENT_ROLES_STS_ENDPOINT ?? awsEndpoint('sts', region);
    this.sts = { host: endpoint.host, region };
    this.client = new HttpClient(endpoint, proxyFor(endpoint, settings));
    this.hosts = settings.CLIENT_ROLES_HOSTS ?? [formatAddress(settings.LISTEN_ADDR)];
    this.slots = new Slots(settings.MAX_REQUESTS * SHARE_FOR_EXCHANGES);
    this.log = log;
  }

  async answer({ method, query, headers, body }: HttpRequest, keys: TemporaryKeys): Promise<HttpResponse> {
    if (method === 'GET') return jsonResponse(200, { sts: this.sts });
    if (method !== 'POST' || query !== '' || !body)
      throw new S3Error('InvalidRequest', 'Send the proof as the body of a POST, as "s3-cache credentials" does.');
    const host = headers.host?.toLowerCase() ?? '';
    if (!this.hosts.includes(host) && !this.hosts.includes('*'))
      throw denied(`the proof is for ${host}, which is not in this cache's CLIENT_ROLES_HOSTS`);
    return this.slots.run(async () => {
      const proof = await readProof(body);
      const caller = await this.askSts(stsHeadersOf(proof, this.sts, host));
      const key = keys.issue(principalOfCaller(caller) ?? caller, caller);
      this.log.info({ role: key.role, caller, accessKeyId: key.accessKeyId }, 'Gave out a temporary access key');
      return jsonResponse(200, {
        Version: 1,
        AccessKeyId: key.accessKeyId,
        SecretAccessKey: key.secretAccessKey,
        SessionToken: key.sessionToken,
        Expiration: new Date(key.expiresAt).toISOString(),
      } satisfies ProcessCredentials);
    });
  }

  /** Resolves to the signer's ARN. Throws unless STS answers 200 with exactly one ARN. */
  private async askSts(headers: Headers): Promise<string> {
    try {
      const request = { method: 'POST', path: '/', headers, body: Buffer.from(STS_BODY), timeoutMs: STS_TIMEOUT_MS };
      const { status, body } = await this.client.send({ ...request, onNewConnection: true });
      const document = await collect(body, MAX_ANSWER_BYTES, () => new Error('The answer is too long'));
      const texts = (...path: string[]): string[] => [...textsAt(document, path, MAX_ANSWER_BYTES)];
      const [code = String(status)] = texts('ErrorResponse', 'Error', 'Code');
      const isRefusal = status >= 400 && !isOutage(status) && code !== 'Throttling';
      if (isRefusal) throw denied(`STS refused the proof with ${code}`);
      const arns = texts('GetCallerIdentityResponse', 'GetCallerIdentityResult', 'Arn');
      if (status !== 200 || arns.length !== 1) throw new Error(`It answered ${code}, and named no caller`);
      return arns[0] as string;
    } catch (error) {
      if (error instanceof S3Error) throw error;
      this.log.warn(
        { host: this.sts.host, error },
        'STS gave no usable answer, so a client got no temporary access key',
      );
      throw new S3Error('ServiceUnavailable', 'The cache got no usable answer from STS. Please try again.');
    }
  }
}

async function readProof(body: AsyncIterable<Buffer>): Promise<Proof> {
  const tooLong = (): Error => new S3Error('MaxMessageLengthExceeded', 'The proof is too long.');
  const bytes = await within(systemClock, PROOF_PATIENCE_MS, collect(body, MAX_PROOF_BYTES, tooLong));
  if (!bytes) throw new S3Error('RequestTimeout', 'The proof did not arrive in time.');
  const proof = parseProof(parseQuery(String(bytes)));
  if (Math.abs(Date.now() - parseTimestamp(proof.timestamp)) <= MAX_PROOF_AGE_MS) return proof;
  throw new S3Error('RequestTimeTooSkewed', 'The proof has expired, or a clock is more than five minutes off.');
}
