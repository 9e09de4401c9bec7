// The S3 clients of a simulated world. They only record what they did and saw: history.ts judges it.
import { createHash } from 'node:crypto';
import { Cancellation, Cancelled, orCancelled } from '../../lib/async/cancellation.ts';
import { sleep } from '../../lib/async/clock.ts';
import { type Headers, type HttpResponse, writeBody } from '../../lib/http/message.ts';
import { type Bytes, KiB, MiB, NO_BYTES, partsOf } from '../../lib/memory/bytes.ts';
import { Signer, UNSIGNED_PAYLOAD } from '../../lib/s3/auth/sigv4.ts';
import { formatContentRange, formatRange, type Span } from '../../lib/s3/range.ts';
import type { History, Write } from './history.ts';
import { LEASE_MS } from './network.ts';
import { BUCKET } from './store.ts';
import { CLIENT_KEY, type World } from './world.ts';

export const LISTED_PREFIX = 'small';
export const SMALL_KEYS = ['small-0', 'small-1', 'small-2', 'small-3', 'small-4', 'small-5'];
/** With 64 KiB blocks, these have one, two and five stripes. */
export const LARGE_SIZES: Record<string, number> = { blocks: 130 * KiB, stripes: 580 * KiB, huge: 2060 * KiB };
const SMALL_BYTES = 16;
const PATIENCE_MS = 8 * LEASE_MS;
const WRITE_ID = 'x-amz-meta-write';

/** Each write takes its bytes from another offset, so no byte of another version or another place can pass. */
const NOISE = createHash('shake128', { outputLength: 3 * MiB }).digest();

interface Request {
  method: string;
  key?: string;
  query?: string;
  headers?: Headers;
  body?: Buffer;
}

export interface Habits {
  /** The front end, if not any. */
  via?: string | undefined;
  /** It takes about this many leases for the whole body. */
  leases?: number;
  /** It goes away after this long, wherever the request has got to. */
  vanishesMs?: number | undefined;
}

interface Answer extends Omit<HttpResponse, 'body'> {
  chunks: Buffer[];
  ending: 'whole' | 'cut' | 'vanished';
  /** Its front end lost a stream to a node meanwhile. */
  lostANode: boolean;
  via: string;
}

/** A miss that is overwritten may be cut, since the store no longer has its bytes. */
export type Outcome = 'cached' | 'answered' | 'overwritten' | 'failed';

export class Clients {
  readonly history: History = { writes: [], versions: [], reads: [], ownerChanges: [] };
  /** How often each kind of thing happened, to show that a run did something. */
  readonly counts: Record<string, number> = {};
  /** Told at the moment that the store carries out a write. */
  onStored: (key: string) => void = () => {};
  private readonly bodies = new Map<string, Buffer>();
  private readonly signer = new Signer('us-east-1');
  private readonly world: World;

  constructor(world: World) {
    this.world = world;
    world.store.onStored = (key, call) => {
      const { status, headers, body } = world.store.execute({ key });
      const write = Number((status === 200 ? headers : call.headers)[WRITE_ID]);
      this.history.versions.push({ key, write, etag: headers.etag, storedAt: this.now });
      if (status === 200) this.bodies.set(headers.etag as string, body as Buffer);
      this.onStored(key);
    };
  }

  private get now() {
    return this.world.network.clock.now();
  }

  /** Past the cache, before any process has started. */
  preload(key: string) {
    const write = this.begin(`PUT ${key}`);
    this.world.store.execute({ method: 'PUT', key, headers: headersOf(write), body: contentOf(write, key) });
    Object.assign(write, { ended: this.now, status: 200 });
  }

  put(key: string, habits?: Habits, conditions: Headers = {}) {
    const write = this.begin(`PUT ${key}`);
    return this.finish(write, { method: 'PUT', key, headers: conditions, body: contentOf(write, key) }, habits);
  }

  /** Any kind of write. */
  write(key: string, habits?: Habits) {
    const { network } = this.world;
    const other = key in LARGE_SIZES ? key : network.pick(SMALL_KEYS);
    const lastRead = this.history.reads.findLast((read) => read.key === key)?.etag;
    const kinds = {
      put: () => this.put(key, habits),
      conditional: () => this.put(key, habits, lastRead ? { 'if-match': lastRead } : { 'if-none-match': '*' }),
      delete: () => this.finish(this.begin(`DELETE ${key}`), { method: 'DELETE', key }, habits),
      copy: () => {
        const headers = { 'x-amz-copy-source': `${BUCKET}/${other}`, 'x-amz-metadata-directive': 'REPLACE' };
        return this.finish(this.begin(`copy ${other} to ${key}`), { method: 'PUT', key, headers }, habits);
      },
      batch: () => {
        const objects = [...new Set([key, other])].map((each) => `<Object><Key>${each}</Key></Object>`);
        const request = { method: 'POST', query: 'delete=', body: Buffer.from(`<Delete>${objects.join('')}</Delete>`) };
        return this.finish(this.begin(`batch delete ${key} ${other}`), request, habits);
      },
      multipart: () => this.multipart(key, habits),
    };
    const kind = network.pick(['put', 'put', 'conditional', 'conditional', 'copy', 'multipart', 'delete', 'batch']);
    return kinds[kind]().then((outcome: Outcome) => {
      if (outcome === 'answered') this.count(`${kind} writes`);
      return outcome;
    }) as Promise<Outcome>;
  }

  /** Any kind of read. */
  read(key: string, habits?: Habits) {
    const { network } = this.world;
    const size = sizeOf(key);
    const start = Math.floor(network.random(size));
    const span = { start, end: Math.min(size, start + 1 + Math.floor(network.random(size / 2))) };
    const headers: Headers = network.chance(0.2) ? { origin: 'https://app.test' } : {};
    const method = network.chance(0.15) ? 'HEAD' : 'GET';
    return this.get(
      key,
      habits,
      { method, headers },
      network.chance(key in LARGE_SIZES ? 0.6 : 0.1) ? span : undefined,
    );
  }

  async get(key: string, habits?: Habits, { method, headers }: Request = { method: 'GET' }, span?: Span) {
    const began = this.now;
    const request = { method, key, headers: span ? { ...headers, range: formatRange(span) } : (headers ?? {}) };
    const answer = await this.send(request, habits);
    if (!answer || ![200, 206, 404].includes(answer.status)) return this.failure(answer);
    const { etag, 'x-cache': cache, 'cache-status': status } = answer.headers;
    const body = this.bodies.get(etag as string);
    this.history.reads.push({
      key,
      what: `${method} ${span ? `${formatRange(span)} ` : ''}${answer.via} ${status} ${answer.ending}`,
      began,
      ended: this.now,
      etag,
      write: etag ? Number(answer.headers[WRITE_ID]) : undefined,
      isMixed: body && !isTrueTo(body, span, method, answer),
      isCutHit: answer.ending === 'cut' && cache === 'HIT' && !answer.lostANode,
    });
    this.count('reads');
    if (cache === 'HIT') this.count('hits');
    if (answer.ending === 'whole') return outcomeOf(answer);
    this.count(answer.ending);
    const isOverwritten = this.history.versions.some((version) => version.key === key && version.storedAt >= began);
    return isOverwritten && cache !== 'HIT' ? 'overwritten' : 'failed';
  }

  /** One range after the other, as a program reads a file. */
  async readThrough(key: string) {
    const step = Math.ceil(sizeOf(key) / this.world.network.pick([3, 5, 7]));
    const via = this.anyFrontEnd();
    for (let start = 0; start < sizeOf(key); start += step)
      await this.get(key, via, undefined, { start, end: Math.min(sizeOf(key), start + step) });
  }

  async list(prefix = LISTED_PREFIX, habits?: Habits): Promise<{ outcome: Outcome; keys: string[] }> {
    const began = this.now;
    const answer = await this.send({ method: 'GET', query: `list-type=2&prefix=${prefix}` }, habits);
    if (answer?.status !== 200 || answer.ending !== 'whole') return { outcome: this.failure(answer), keys: [] };
    const entries = String(Buffer.concat(answer.chunks)).matchAll(/<Key>(.*?)<.*?<ETag>.*?([0-9a-f]{32}(?:-\d+)?)/g);
    const etags = new Map([...entries].map(([, key, etag]) => [key as string, `"${etag}"`]));
    const what = `LIST ${answer.via} ${answer.headers['cache-status']}`;
    for (const key of SMALL_KEYS.filter((each) => each.startsWith(prefix)))
      this.history.reads.push({ key, what, began, ended: this.now, etag: etags.get(key), isListing: true });
    this.count(answer.headers['x-cache'] === 'HIT' ? 'listing hits' : 'other listings');
    return { outcome: outcomeOf(answer), keys: [...etags.keys()] };
  }

  /** As `aws s3 sync` does. */
  async readInListedOrder() {
    const via = this.anyFrontEnd();
    for (const key of (await this.list(LISTED_PREFIX, via)).keys) await this.get(key, via);
  }

  /** A client keeps its connection, and a front end guesses only from what it sees. */
  private anyFrontEnd(): Habits {
    return { via: this.world.network.pick([...this.world.frontEnds.keys()]) };
  }

  /** The upload and its part change no object, so only the completion goes through the cache. */
  private multipart(key: string, habits: Habits | undefined) {
    const { store } = this.world;
    const write = this.begin(`complete ${key}`);
    const { body } = store.execute({ method: 'POST', key, params: [['uploads', '']], headers: headersOf(write) });
    const uploadId = /<UploadId>(.*?)</.exec(String(body))?.[1] as string;
    const params = Object.entries({ partNumber: '1', uploadId });
    store.execute({ method: 'PUT', key, params, body: contentOf(write, key) });
    const parts = '<CompleteMultipartUpload><Part><PartNumber>1</PartNumber></Part></CompleteMultipartUpload>';
    return this.finish(write, { method: 'POST', key, query: `uploadId=${uploadId}`, body: Buffer.from(parts) }, habits);
  }

  private begin(what: string) {
    const write: Write = { id: this.history.writes.length + 1, what, began: this.now };
    this.history.writes.push(write);
    return write;
  }

  private async finish(write: Write, request: Request, habits: Habits | undefined): Promise<Outcome> {
    const answer = await this.send({ ...request, headers: { ...request.headers, ...headersOf(write) } }, habits);
    if (answer?.ending !== 'whole') return 'failed';
    Object.assign(write, { what: `${write.what} ${answer.via}`, ended: this.now, status: answer.status });
    if (answer.status < 300) this.count('writes');
    return answer.status < 300 || answer.status === 404 || answer.status === 412 ? 'answered' : this.failure(answer);
  }

  /** No accident excuses an answer that blames the client. */
  private failure(answer: Answer | undefined): Outcome {
    if (answer?.ending === 'whole' && answer.status < 500)
      this.world.errors.push({ message: `A client got ${answer.status}: ${Buffer.concat(answer.chunks)}` });
    return 'failed';
  }

  /** Undefined if no status arrived. The first front end only reads, so it is the last to learn of a new roster. */
  private async send({ method, key = '', query = '', headers, body }: Request, habits: Habits = {}) {
    const { network, frontEnds, streamLostAt } = this.world;
    const isRead = method === 'GET' || method === 'HEAD';
    const { process, running } =
      frontEnds.get(habits.via ?? '') ?? network.pick([...frontEnds.values()].slice(isRead ? 0 : 1));
    if (!running) return undefined;
    const unsigned = {
      method,
      path: `/${BUCKET}/${key}`,
      query,
      headers: { host: 'cache', ...headers, ...(!isRead && { 'content-length': String(body?.length ?? 0) }) },
      payloadHash: UNSIGNED_PAYLOAD,
    };
    const [began, signal, gone] = [this.now, new Cancellation(), new Cancellation()];
    async function* upload(bytes: Buffer) {
      if (signal.cancelled) throw new Cancelled();
      yield bytes;
    }
    let answer: Answer | undefined;
    const exchange = async () => {
      const request = { ...unsigned, headers: this.signer.sign(unsigned, CLIENT_KEY), body: body && upload(body) };
      const response = await running.handle({ ...request, signal });
      const chunks: Buffer[] = [];
      if (!gone.cancelled) answer = { ...response, chunks, ending: 'vanished', lostANode: false, via: process.name };
      const take = async (chunk: Bytes) => {
        if (signal.cancelled) throw new Cancelled();
        chunks.push(...partsOf(chunk));
        const leases = ((habits.leases ?? 0) * chunk.length) / Number(response.headers['content-length']);
        if (leases > 0) await orCancelled(sleep(process, leases * LEASE_MS), signal);
      };
      const ending = await writeBody(response.body, take).then(
        () => 'whole' as const,
        () => 'cut' as const,
      );
      if (answer && process.alive && !gone.cancelled) answer.ending = ending;
    };
    const stopWaiting = network.clock.after(habits.vanishesMs ?? PATIENCE_MS, () => {
      gone.cancel();
      process.run(() => signal.cancel());
    });
    await new Promise<void>((resolve) => {
      gone.onCancel(resolve);
      process.run(() => exchange().then(resolve));
    });
    stopWaiting();
    return answer && { ...answer, lostANode: (streamLostAt.get(process) ?? -1) >= began };
  }

  private count(what: string) {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }
}

function sizeOf(key: string) {
  return LARGE_SIZES[key] ?? SMALL_BYTES;
}

function contentOf({ id }: Write, key: string) {
  return NOISE.subarray(id * SMALL_BYTES, id * SMALL_BYTES + sizeOf(key));
}

function headersOf({ id }: Write) {
  return { [WRITE_ID]: String(id) };
}

/** An object that is revalidated on every read is as cached as it can be. */
function outcomeOf({ headers }: Answer): Outcome {
  return headers['x-cache'] === 'HIT' || headers['cache-status']?.includes('fwd=stale') ? 'cached' : 'answered';
}

/** Whether all that arrived, even of a response that was cut, is what the store would have sent. */
function isTrueTo(body: Buffer, span: Span | undefined, method: string, { status, headers, chunks, ending }: Answer) {
  const asked = body.subarray(span?.start, span?.end);
  if (status !== (span ? 206 : 200) || headers['content-length'] !== String(asked.length)) return false;
  if (headers['content-range'] !== (span && formatContentRange(span, body.length))) return false;
  let rest = method === 'HEAD' ? NO_BYTES : asked;
  for (const chunk of chunks) {
    if (!chunk.equals(rest.subarray(0, chunk.length))) return false;
    rest = rest.subarray(chunk.length);
  }
  return rest.length === 0 || ending !== 'whole';
}
