import { hash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { XMLParser } from 'fast-xml-parser';
import { systemClock, within } from '../../lib/async/clock.ts';
import { OPERATIONS_PATH } from '../../lib/fleet/operations.ts';
import type { Headers } from '../../lib/http/message.ts';
import { collect, MiB } from '../../lib/memory/bytes.ts';
import type { Credentials } from '../../lib/s3/auth/sigv4.ts';
import { usualCodeOf } from '../../lib/s3/error-document.ts';
import type { ObjectAddress, Params } from '../../lib/s3/target.ts';
import { HttpUpstream } from '../../lib/s3/upstream/http-upstream.ts';
import { Retries } from '../../lib/s3/upstream/retries.ts';
import { UpstreamError, type UpstreamResponse } from '../../lib/s3/upstream/upstream.ts';
import { adviceOn } from '../../lib/settings/advice.ts';
import { MAIN_NAMES } from '../../lib/settings/store.ts';
import { describeError } from '../../lib/telemetry/log.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';

export interface Connection {
  endpoint: URL;
  region: string;
  key: Credentials;
  timeoutMs: number;
}

interface RequestParts {
  params?: Params;
  body?: Buffer;
  unsigned?: boolean;
}

export interface Answer {
  status: number;
  headers: Headers;
  body: Buffer;
  /** Why the SDK would not hand this body to a program. */
  objection?: Error;
}

const MAX_ANSWER_BYTES = 32 * MiB;
/** A rate limit, or Lambda's own, is waited out for about six seconds. */
const [FIRST_PAUSE_MS, LAST_PAUSE_MS] = [100, 3200];

const HINTS: Record<string, string> = {
  InvalidAccessKeyId: "AWS_ACCESS_KEY_ID must be one of the cache's own keys, not one of AWS or of the store.",
  SignatureDoesNotMatch: 'Check AWS_SECRET_ACCESS_KEY, and that no proxy on the way changes the host or the path.',
  ServiceUnavailable: 'Run `s3-cache serve --check` where the server runs, or read its log, to see why.',
  RequestTimeTooSkewed: "Set this machine's clock.",
};

const xml = new XMLParser({ parseTagValue: false, trimValues: false, ignoreDeclaration: true });

/** The endpoint gave no complete answer. */
export class Unanswered extends Error {
  /** False if it cannot have received the request. */
  readonly mayHaveRun: boolean;

  constructor(endpoint: URL, error: unknown) {
    const why = describeError(error instanceof UpstreamError ? error.cause : error);
    const wrongScheme = /wrong version number|packet length too long/.test(why);
    super(`No answer from ${endpoint.origin}: ${wrongScheme ? 'it speaks http, not https' : why}`);
    this.mayHaveRun = !wrongScheme && !/ECONNREFUSED|ENOTFOUND|EAI_AGAIN|E(HOST|NET)UNREACH/.test(why);
  }
}

/** The endpoint answered with an error. */
export class Refused extends Error {
  readonly status: number;
  readonly code: string | undefined;
  /** The cache accepted the request, and this is the answer that its store gave it. */
  readonly isFromStore: boolean;

  constructor(readonly answer: Answer) {
    const { Code: code, Message: message } = errorDocument(answer);
    super(`${answer.status} ${code ?? 'with no S3 error code'}${message ? `: ${message}` : ''}`);
    this.status = answer.status;
    this.code = code;
    this.isFromStore = 'x-cache' in answer.headers;
  }
}

/** The requests that the SDK cannot make: those to the cache's own routes, and those with no signature. */
export class Client {
  private readonly transport: Retries;

  constructor(readonly connection: Connection) {
    const upstream = new HttpUpstream({ ...connection, credentials: async () => connection.key });
    this.transport = new Retries(upstream, 0, { clock: systemClock, metrics: new Metrics() });
  }

  /** Any status is an answer. */
  send(method: string, { bucket, key }: ObjectAddress, parts: RequestParts = {}): Promise<Answer> {
    const payloadHash = parts.body && hash('sha256', parts.body);
    const request = { method, bucket, key, params: [], headers: {}, ...parts, payloadHash };
    return this.patiently(method, () => this.transport.send(request).then(readAnswer));
  }

  /** One of the routes in lib/fleet/operations.ts, whose answer has this field. */
  async operate<Report>(
    method: string,
    route: string,
    params: Params,
    field: keyof Report,
    parts: RequestParts = {},
  ): Promise<Report> {
    const { origin } = this.connection.endpoint;
    const answer = await this.send(method, { bucket: OPERATIONS_PATH.slice(1, -1), key: route }, { ...parts, params });
    const report = answer.status === 200 ? parseJson(answer.body) : undefined;
    if (report?.[field as string] !== undefined) return report as Report;
    const refused = new Refused(answer);
    if (refused.code && !/^(InvalidBucketName|NoSuchBucket)$/.test(refused.code)) throw refused;
    if (answer.status >= 500) throw refused;
    const hint =
      answer.status === 403 ? 'A Lambda URL needs the auth type NONE.' : "Is it the store's, or the admin port?";
    throw new Error(`${origin} answered ${answer.status}, and not as this cache's S3 endpoint does. ${hint}`);
  }

  /** Gives each attempt the timeout, and makes another if it is told to slow down. */
  protected async patiently(method: string, attempt: (signal: AbortSignal) => Promise<Answer>): Promise<Answer> {
    const { endpoint, timeoutMs } = this.connection;
    for (let pause = FIRST_PAUSE_MS; ; pause *= 2) {
      const late = new AbortController();
      const answer = await within(systemClock, timeoutMs, attempt(late.signal)).catch((error: unknown) => {
        throw new Unanswered(endpoint, error);
      });
      if (!answer) {
        late.abort();
        throw new Unanswered(endpoint, `it took more than ${timeoutMs / 1000} s`);
      }
      if (pause > LAST_PAUSE_MS || !isThrottled(method, answer)) return answer;
      await sleep(pause * (0.5 + Math.random()));
    }
  }
}

export async function readAnswer({ status, headers, body }: Omit<UpstreamResponse, 'discard'>): Promise<Answer> {
  return { status, headers, body: await collect(body, MAX_ANSWER_BYTES, () => new Error('it is too long')) };
}

/** An error in words, with what to do about it where that is known. */
export function explain(error: unknown): string {
  const hint = error instanceof Refused ? hintFor(error) : undefined;
  return hint ? `${describeError(error).replace(/\.?$/, '.')} ${hint}` : describeError(error);
}

function hintFor({ code = '', isFromStore, answer }: Refused): string | undefined {
  if (!isFromStore) return Object.hasOwn(HINTS, code) ? HINTS[code] : undefined;
  if (code === 'NoSuchBucket') return "The cache's store has no such bucket. Check its name, and UPSTREAM_ENDPOINT.";
  const advice = adviceOn(usualCodeOf(answer.body), { settingNames: MAIN_NAMES });
  return advice && `${advice} on the server.`;
}

function errorDocument({ body }: Answer): { Code?: string; Message?: string } {
  try {
    return xml.parse(body).Error ?? {};
  } catch {
    return {};
  }
}

/** A change that the fleet did not confirm is a SlowDown too, but the cache has already waited for that one. */
function isThrottled(method: string, answer: Answer): boolean {
  if (answer.status !== 503) return answer.status === 429;
  return method === 'HEAD' || /reduce your request rate/i.test(errorDocument(answer).Message ?? '');
}

function parseJson(body: Buffer): Record<string, unknown> | undefined {
  try {
    return JSON.parse(body.toString());
  } catch {
    return undefined;
  }
}
