// Readers and writers, and the judge of what they saw.
import { setTimeout } from 'node:timers/promises';
import { KiB } from '../../lib/bytes.ts';
import { exchange, RawClient } from '../rig/client.ts';

/** With 64 KiB blocks: inside the head, one block and a bit, and three stripes. */
const SIZES = [...Array(27).fill(2), 64, 68, 68, 1200, 1200].map((kibibytes) => kibibytes * KiB);
const READERS = 48;
const WRITE_PAUSE_MS = 4000;
/** The share of reads that choose among all objects. The others choose among those of one block. */
const MIXED_READS = 0.1;
const REQUEST_TIMEOUT_MS = 60_000;

/** While `excuses` is odd, something is down that a request cannot do without. It goes up at each start and end. */
export interface Endpoint {
  url: string;
  excuses: number;
}

export async function startWorkload(bucket: string, endpoints: Endpoint[]) {
  const seen = { reads: 0, hits: 0, largeReads: 0, stale: 0, mixed: 0, failedReads: 0, cut: 0, excused: 0 };
  const written = { writes: 0, failedWrites: 0, longestWriteMs: 0 };
  const failures: string[] = [];
  const objects = SIZES.map((size, i) => ({ name: `${bucket}/object-${i}`, size, sent: 0, acknowledged: 0 }));
  const ofOneBlock = objects.filter(({ size }) => size <= 64 * KiB);
  type Entry = (typeof objects)[number];
  const pick = <T>(items: T[]) => items[Math.floor(Math.random() * items.length)] as T;
  const contentOf = (version: number, size: number) => Buffer.from(new Uint32Array(size / 4).fill(version).buffer);
  let running = true;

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

  async function write(object: Entry) {
    const { url, excused } = choose();
    const [version, began] = [++object.sent, performance.now()];
    const outcome = await new RawClient(url)
      .put(object.name, contentOf(version, object.size), { signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) })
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

  async function read() {
    const object = pick(Math.random() < MIXED_READS ? objects : ofOneBlock);
    const { url, excused } = choose();
    const floor = object.acknowledged;
    const answer = await exchange(url, 'GET', paths.get(url + object.name) as string).catch((error: Error) => error);
    if (answer instanceof Error || answer.status !== 200) {
      if (excused()) seen.excused++;
      else if (answer instanceof Error && answer.message === 'aborted') seen.cut++;
      else {
        seen.failedReads++;
        failures.push(`GET: ${answer instanceof Error ? answer : answer.text}`);
      }
      return setTimeout(20);
    }
    const version = answer.body.readUInt32LE(0);
    seen.reads++;
    if (answer.cache === 'HIT') seen.hits++;
    if (object.size > 512 * KiB) seen.largeReads++;
    if (version < floor) seen.stale++;
    // Equal to itself shifted by four bytes: one version throughout.
    if (answer.body.length !== object.size || !answer.body.subarray(4).equals(answer.body.subarray(0, -4)))
      seen.mixed++;
  }

  const repeat = async (act: () => Promise<unknown>) => {
    while (running) await act();
  };
  await Promise.all(objects.map(write));
  const loops = [
    ...Array.from({ length: READERS }, () => repeat(read)),
    // One writer for each object, so that its versions are in order.
    ...objects.map((object) => repeat(() => setTimeout(Math.random() * 2 * WRITE_PAUSE_MS).then(() => write(object)))),
  ];
  return {
    seen,
    objects,
    async stop() {
      running = false;
      await Promise.all(loops);
      return { ...seen, ...written, failures: failures.slice(0, 5) };
    },
  };
}
