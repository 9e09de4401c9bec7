import { hash } from 'node:crypto';
import { Cancellation, Cancelled, orCancelled } from '../async/cancellation.ts';
import type { Headers } from '../http/message.ts';
import { collect, MiB } from '../memory/bytes.ts';
import { errorCodeOf } from '../s3/error-document.ts';
import { type ObjectAddress, objectName } from '../s3/target.ts';
import { HttpUpstream, type StoreAccess } from '../s3/upstream/http-upstream.ts';
import { isOutage, UpstreamError, type UpstreamRequest } from '../s3/upstream/upstream.ts';
import { type RosterFile, RosterUnavailable, type RosterVersion } from './roster-keeper.ts';

const MAX_ROSTER_BYTES = MiB;

/**
 * Errors that are worth a retry. DNS errors count, because a store in a container may get its name only as it starts.
 */
const NETWORK_FAULTS: ReadonlySet<unknown> = new Set([
  'ECONNRESET',
  'ECONNREFUSED',
  'ECONNABORTED',
  'EPIPE',
  'ETIMEDOUT',
  'EHOSTUNREACH',
  'ENETUNREACH',
  'EAI_AGAIN',
  'ENOTFOUND',
]);
/** In effect no timeout: `send` gives each request a shorter deadline of its own. */
const SILENCE_MS = 3_600_000;

interface Answer {
  status: number;
  headers: Headers;
  body: Buffer;
  code: string | undefined;
}

/** The roster as an S3 object. Requests are not retried here, because the callers know how long they can wait. */
export class S3RosterFile implements RosterFile {
  readonly url: string;
  private readonly upstream: HttpUpstream;
  private readonly object: ObjectAddress;

  constructor(access: StoreAccess, object: ObjectAddress) {
    this.object = object;
    this.url = `s3://${objectName(object)}`;
    this.upstream = new HttpUpstream({ ...access, timeoutMs: SILENCE_MS });
  }

  async read(timeoutMs: number): Promise<RosterVersion | undefined> {
    const answer = await this.send('read', { method: 'GET', headers: {} }, timeoutMs);
    if (answer.code === 'NoSuchKey') return undefined;
    if (answer.status !== 200) throw this.refusal('read', answer);
    const { etag = '', 'last-modified': modified = '' } = answer.headers;
    return { text: answer.body.toString(), etag, modifiedAt: Date.parse(modified) || 0 };
  }

  async write(text: string, etag: string | undefined, timeoutMs: number): Promise<boolean> {
    // Ceph 16 matches only an ETag without its quotes.
    const condition: Headers = etag === undefined ? { 'if-none-match': '*' } : { 'if-match': etag.replaceAll('"', '') };
    const headers = { ...condition, 'content-type': 'application/json' };
    const put = { method: 'PUT', headers, body: Buffer.from(text), payloadHash: hash('sha256', text) };
    const answer = await this.send('write', put, timeoutMs);
    if (answer.status === 412 || answer.status === 409 || answer.code === 'NoSuchKey') return false;
    // Ceph answers 500 to the loser of a close race. Unlike a fault, that leaves another version behind.
    if (answer.status === 500 && etag !== undefined && (await this.read(timeoutMs))?.etag !== etag) return false;
    if (answer.status !== 200) throw this.refusal('write', answer);
    return true;
  }

  private async send(
    verb: string,
    request: Pick<UpstreamRequest, 'method' | 'headers' | 'body' | 'payloadHash'>,
    timeoutMs: number,
  ): Promise<Answer> {
    const signal = new Cancellation();
    const deadline = setTimeout(() => signal.cancel(), timeoutMs);
    try {
      const response = await orCancelled(
        this.upstream.send({ ...request, ...this.object, params: [], signal }),
        signal,
      );
      const body = await collect(response.body, MAX_ROSTER_BYTES, () => new Error('It is too large to be a roster'));
      const { status, headers } = response;
      return { status, headers, body, code: status >= 300 ? errorCodeOf(body) : undefined };
    } catch (error) {
      if (error instanceof Cancelled) throw this.failure(verb, `: no answer within ${timeoutMs} ms`, true);
      const cause = error instanceof UpstreamError ? error.cause : error;
      throw this.failure(verb, '', NETWORK_FAULTS.has(Object(cause).code), cause);
    } finally {
      clearTimeout(deadline);
    }
  }

  private refusal(verb: string, { status, code }: Answer): Error {
    return this.failure(verb, `: ${code ?? status}`, isOutage(status) || status === 408 || code === 'RequestTimeout');
  }

  /** `mayPass` says that the same request may work later, with no change to the settings. */
  private failure(verb: string, detail: string, mayPass: boolean, cause?: unknown): Error {
    const Failure = mayPass ? RosterUnavailable : Error;
    return new Failure(`Cannot ${verb} the roster ${this.url} of FLEET_ROSTER${detail}`, { cause });
  }
}
