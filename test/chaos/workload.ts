// Readers and writers, and the judge of what they saw.
import { hash } from 'node:crypto';
import { once, setMaxListeners } from 'node:events';
import { Agent, get, type IncomingMessage } from 'node:http';
import { setTimeout } from 'node:timers/promises';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { RawClient } from '../rig/client.ts';

/** With 64 KiB blocks: inside the head, one block and a bit, and three stripes. */
const SIZES = [...Array(27).fill(2), 64, 68, 68, 1200, 1200].map((kibibytes) => kibibytes * KiB);
/** Larger than the socket buffers, so that a slow client's response is still being sent when a write comes. */
const HUGE_BYTES = 12 * MiB;
const WRITE_PAUSE_MS = 4000;
/** The share of reads that choose among all objects. The others choose among those of one block. */
const MIXED_READS = 0.1;
const REQUEST_TIMEOUT_MS = 60_000;

/** While `excuses` is odd, something is down that a request cannot do without. It goes up at each start and end. */
export interface Endpoint {
  url: string;
  excuses: number;
}

type Habit = 'usual' | 'slow' | 'vanishing';

export async function startWorkload(bucket: string, endpoints: Endpoint[], readers = 48) {
  const seen = { reads: 0, hits: 0, largeReads: 0, stale: 0, mixed: 0, failedReads: 0, cut: 0, excused: 0 };
  const odd = { slowHits: 0, vanished: 0, hitsCut: 0, hitsCutWithTheirNode: 0, listingHits: 0, staleListings: 0 };
  const versionOfEtag = new Map<string, number>();
  /** While `troubles` is odd, a node or a front end may be out of reach. */
  const fleet = { troubles: 0 };
  const agent = new Agent({ keepAlive: true, timeout: 2000 });
  const written = { writes: 0, failedWrites: 0, longestWriteMs: 0 };
  const failures: string[] = [];
  const objects = [...SIZES, HUGE_BYTES].map((size, i) => ({
    name: `${bucket}/object-${i}`,
    size,
    sent: 0,
    acknowledged: 0,
  }));
  const ordinary = objects.slice(0, -1);
  const ofOneBlock = objects.filter(({ size }) => size <= 64 * KiB);
  type Entry = (typeof objects)[number];
  const pick = <T>(items: T[]) => items[Math.floor(Math.random() * items.length)] as T;
  const contentOf = (version: number, size: number) => Buffer.from(new Uint32Array(size / 4).fill(version).buffer);
  const stopping = new AbortController();
  setMaxListeners(0, stopping.signal);

  /** Presigned, so that the readers' time goes into reading. */
  const paths = new Map<string, string>();
  for (const { url } of endpoints) {
    for (const { name } of objects)
      paths.set(url + name, await new RawClient(url).presign('GET', name, { expiresIn: 86_400 }));
  }

  function choose() {
    const endpoint = pick(endpoints);
    const before = endpoint.excuses;
    return { url: endpoint.url, excused: () => before % 2 === 1 || endpoint.excuses !== before };
  }

  function failedRead(failure: string) {
    seen.failedReads++;
    failures.push(failure);
  }

  async function write(object: Entry) {
    const { url, excused } = choose();
    const [version, began] = [++object.sent, performance.now()];
    const content = contentOf(version, object.size);
    versionOfEtag.set(hash('md5', content), version);
    const outcome = await new RawClient(url)
      .put(object.name, content, { signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) })
      .then(({ status, text }) => (status === 200 ? undefined : text), String);
    if (!excused()) written.longestWriteMs = Math.max(written.longestWriteMs, Math.round(performance.now() - began));
    if (outcome === undefined) {
      object.acknowledged = version;
      written.writes++;
      return;
    }
    if (!excused()) {
      written.failedWrites++;
      failures.push(`PUT: ${outcome}`);
    }
    // The store may still be carrying this write out, and must not do so after the next.
    await setTimeout(1000);
  }

  /** A slow client pauses after the headers. One that vanishes does so before them, or in that pause. */
  async function fetchAs(habit: Habit, url: string, answer: { status?: number; cache?: unknown }) {
    const signal = habit === 'vanishing' ? AbortSignal.timeout(Math.ceil(Math.random() ** 3 * 200)) : undefined;
    const headers = Math.random() < 0.2 ? { origin: 'https://app.test' } : {};
    const request = get(url, { agent: habit === 'usual' && agent, signal, headers }).on('error', () => {});
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    Object.assign(answer, { status: response.statusCode, cache: response.headers['x-cache'] });
    if (habit !== 'usual')
      await setTimeout(
        500,
        response.on('error', () => {}),
      );
    if (habit === 'vanishing') throw new Error('The client has gone');
    const body = Buffer.concat(await response.toArray());
    if (!response.complete) throw new Error('The response was cut');
    return body;
  }

  async function read(habit: Habit = 'usual') {
    const object = pick(habit !== 'usual' ? objects.slice(-2) : Math.random() < MIXED_READS ? ordinary : ofOneBlock);
    const { url, excused } = choose();
    const [floor, troubles] = [object.acknowledged, fleet.troubles];
    const answer: { status?: number; cache?: unknown } = {};
    const body = await fetchAs(habit, url + paths.get(url + object.name), answer).catch((error: Error) => error);
    if (body instanceof Error || answer.status !== 200) {
      const isCut = answer.status === 200;
      if (habit === 'vanishing') odd.vanished++;
      else if (isCut && answer.cache === 'HIT')
        odd[troubles % 2 === 1 || fleet.troubles !== troubles ? 'hitsCutWithTheirNode' : 'hitsCut']++;
      else if (excused()) seen.excused++;
      else if (isCut) seen.cut++;
      else failedRead(`GET: ${body}`);
      return setTimeout(20);
    }
    const version = body.readUInt32LE(0);
    if (habit === 'slow' && answer.cache === 'HIT') odd.slowHits++;
    seen.reads++;
    if (answer.cache === 'HIT') seen.hits++;
    if (object.size > 512 * KiB) seen.largeReads++;
    if (version < floor) seen.stale++;
    // Equal to itself shifted by four bytes: one version throughout.
    if (body.length !== object.size || !body.subarray(4).equals(body.subarray(0, -4))) seen.mixed++;
  }

  /** Each version of an object has its own ETag. */
  async function list() {
    const { url, excused } = choose();
    const [floors, object] = [objects.map(({ acknowledged }) => acknowledged), pick(ordinary)];
    const query = { prefix: object.name.slice(bucket.length + 1) };
    const answer = await new RawClient(url).get(bucket, { query }).catch(() => undefined);
    if (answer?.status !== 200) {
      if (excused()) seen.excused++;
      else failedRead(`LIST: ${answer?.text}`);
      return setTimeout(20);
    }
    const listed = [...answer.text.matchAll(/<Key>object-(\d+)<.*?([0-9a-f]{32})/g)];
    const isFresh = listed.every(([, i, etag]) => (versionOfEtag.get(etag) as number) >= floors[Number(i)]);
    if (listed.length === 0 || !isFresh) odd.staleListings++;
    if (answer.cache === 'HIT') odd.listingHits++;
  }

  const repeat = async (act: () => Promise<unknown>) => {
    while (!stopping.signal.aborted) await act();
  };
  const pause = () => setTimeout(Math.random() * 2 * WRITE_PAUSE_MS, undefined, stopping).catch(() => {});
  await Promise.all(objects.map(write));
  const loops = [
    ...Array.from({ length: readers }, () => repeat(read)),
    ...(['slow', 'slow', 'vanishing', 'vanishing'] as const).map((habit) => repeat(() => read(habit))),
    ...Array.from({ length: Math.ceil(readers / 12) }, () => repeat(list)),
    // One writer for each object, so that its versions are in order.
    ...objects.map((object) => repeat(() => pause().then(() => write(object)))),
  ];
  return {
    seen,
    fleet,
    objects,
    async stop() {
      stopping.abort();
      await Promise.all(loops);
      return { ...seen, ...odd, ...written, failures: failures.slice(0, 5) };
    },
  };
}
