// Whether the cache keeps its promises.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { SMALL_OBJECT_BYTES } from '../../../lib/blocks/layout.ts';
import { MiB } from '../../../lib/memory/bytes.ts';
import type { ObjectAddress } from '../../../lib/s3/target.ts';
import { bypassReason } from '../../../lib/telemetry/exchange.ts';
import { formatDuration, formatQuantity } from '../../format.ts';
import { explainBypass } from '../../health/bypasses.ts';
import type { Answer } from '../client.ts';
import { orRefusal, SdkClient } from '../sdk-client.ts';
import { fetchStats } from '../stats.ts';
import {
  type Check,
  ensure,
  ensureBody,
  type Finding,
  faultOfStore,
  IS_OFF,
  objectionTo,
  passed,
  type Subject,
  untilSettled,
} from './check.ts';

const OVERWRITES = 5;
const FIRST_POLL_MS = 100;
const LAST_POLL_MS = 2000;
const UNEXPECTED_EVENT_PATIENCE_MS = 2000;

const NO_EVENTS: Finding = {
  status: 'warn',
  detail: 'No events are set up, so a write that goes around the cache shows only after CACHE_TTL_SECONDS',
  advice: 'If anything writes straight to the store, set up its events with EVENTS_TOKEN, or use CACHE_REVALIDATE.',
};

export const signing: Check = {
  advice:
    'The key must be one of the cache, with write access to this prefix, and the cache must be allowed to write to ' +
    'the bucket. A Lambda URL needs the auth type NONE, and a proxy must pass Host and Authorization on unchanged.',
  async run({ cache, scratch }): Promise<Finding> {
    const body = randomBytes(100);
    const object = await scratch.put('signing', body);
    const answer = await cache.get(object);
    ensureBody(answer, body, 'The object');
    ensure('x-cache' in answer.headers, 'The answer has no X-Cache header, so this endpoint is not the cache');
    const { connection } = cache;
    const stranger = new SdkClient({ ...connection, key: { ...connection.key, secretAccessKey: 'not the secret' } });
    const forged = await orRefusal(stranger.get(object));
    ensure(forged.status === 403, `A read with a wrong signature got ${forged.status} instead of 403`);
    // It has the very URL that the SDK has just read, which something on the way may have kept.
    const unsigned = await cache.send('GET', object, { params: [['x-id', 'GetObject']], unsigned: true });
    ensure(unsigned.status === 403, `A read with no signature got ${unsigned.status} instead of 403`);
    return passed('A signed request is served; a wrong signature and none are refused');
  },
};

export const fleet: Check = {
  advice:
    'Use a key with admin access. Check that the nodes run, that the front end can reach their port, and that both ' +
    'agree on FLEET_TOKEN and FLEET_TLS.',
  async run({ cache }): Promise<Finding> {
    const { nodes } = await fetchStats(cache, 0);
    ensure(
      nodes.length > 0,
      'The fleet has no nodes. If some are running, their FLEET_ROSTER differs from that of this front end',
    );
    const errors = nodes.flatMap((node) => ('error' in node ? [node.error] : []));
    ensure(errors.length === 0, errors.join('; '));
    return passed(`${formatQuantity(nodes.length, 'node')} answered`);
  },
};

export const hits: Check = {
  advice: 'Check CACHE_ENABLED, CACHE_RULES and the size limits, and that the nodes may read the bucket.',
  async run(subject): Promise<Finding> {
    const body = randomBytes(4096);
    const object = await subject.scratch.put('hits', body);
    const { answer, ms } = await readTwice(subject, object);
    ensureBody(answer, body, 'The object');
    const reason = bypassReason(answer);
    if (reason === 'dry-run') {
      const advice = 'Switch the dry run off once cache.mismatch has stayed at 0.';
      return { status: 'warn', detail: 'This is a dry run, so every read is answered by the store', advice };
    }
    if (isRevalidated(answer))
      return passed(`The second read was revalidated, as the settings ask, in ${formatDuration(ms)}`);
    if (reason && subject.offIsFine && IS_OFF.test(reason))
      return { status: 'skip', detail: `No read can be a hit, because ${explainBypass(reason)}` };
    const why = reason ? `went to the store, because ${explainBypass(reason)}` : `was a ${answer.headers['x-cache']}`;
    ensure(answer.headers['x-cache'] === 'HIT', `The second read ${why}`);
    return passed(`The second read was a hit, in ${formatDuration(ms)}`);
  },
};

export const readAfterWrite: Check = {
  advice: 'All front ends must share one FLEET_ROSTER or FLEET_NODES, and nothing before them may cache responses.',
  async run(subject): Promise<Finding> {
    const { cache, scratch } = subject;
    const name = 'read-after-write';
    for (let version = 1; version <= OVERWRITES; version++) {
      const body = randomBytes(100);
      const object = await scratch.put(name, body);
      for (const read of ['first', 'second'])
        ensureBody(await cache.get(object), body, `The ${read} read after write ${version}`);
    }
    await scratch.delete(name);
    const { status } = await orRefusal(cache.get(scratch.object(name)));
    // Without the right to list, S3 says 403 of a missing key.
    ensure(status === 404 || status === 403, `A read after the delete got ${status}`);
    return passed(`Each of ${OVERWRITES} writes and a delete showed at once`);
  },
};

export const ranges: Check = {
  advice: 'Whatever stands before the cache must pass Range and Content-Range on, and compress nothing.',
  async run({ cache, scratch }): Promise<Finding> {
    const size = MiB + 1000;
    const body = randomBytes(size);
    const object = await scratch.put('ranges', body);
    const cases: [range: string, start: number, end: number][] = [
      ['0-99', 0, 100],
      [`${MiB - 10}-${MiB + 9}`, MiB - 10, MiB + 10],
      ['-100', size - 100, size],
      [`${MiB}-${2 * MiB}`, MiB, size],
    ];
    for (const [range, start, end] of cases) {
      const answer = await cache.get(object, { Range: `bytes=${range}` });
      const extent = answer.headers['content-range'];
      const right = answer.status === 206 && extent === `bytes ${start}-${end - 1}/${size}`;
      const got = `${answer.status} with Content-Range ${extent ?? 'missing'}`;
      // The cache has seen the store's answer itself, and would not keep it.
      if (!right && bypassReason(answer) === 'uncacheable')
        return faultOfStore(`The store's own answer to bytes ${range} is ${got}`);
      ensure(right, `Bytes ${range} got ${got}`);
      ensureBody(answer, body.subarray(start, end), `Bytes ${range}`);
    }
    const { status } = await orRefusal(cache.get(object, { Range: `bytes=${2 * MiB}-` }));
    ensure(status === 416, `A range past the end got ${status} instead of 416`);
    return passed('Ranges at the start, across two blocks, at the end and past it are right');
  },
};

export const events: Check = {
  advice:
    "Send the bucket's events for created and removed objects to the cache, and look for failed deliveries. Until " +
    'then, a write that goes around the cache shows only after CACHE_TTL_SECONDS.',
  async run(subject): Promise<Finding> {
    const { cache, scratch, store, eventTimeoutMs, signal } = subject;
    if (!store) {
      const advice = 'Give --store URL, with UPSTREAM_ACCESS_KEY_ID and UPSTREAM_SECRET_ACCESS_KEY.';
      return { status: 'skip', detail: 'It needs direct access to the bucket', advice };
    }
    const objection = await objectionTo(store, scratch);
    if (objection) return objection;
    // Sources of events disagree on how they encode these characters.
    const name = 'event a+b%20é';
    // Only the head of a larger object outlives its TTL, which tells the end of the TTL from an event.
    const [before, after] = [randomBytes(SMALL_OBJECT_BYTES + 1), randomBytes(SMALL_OBJECT_BYTES + 1)];
    // The event of this first write is as slow as that of the second, and can only make the delay look shorter.
    const object = await scratch.put(name, before);
    if ((await readTwice(subject, object)).answer.headers['x-cache'] !== 'HIT')
      return {
        status: 'skip',
        detail: 'The object is not served from the cache, so no event could be seen to drop it',
      };
    const isExpected = (await subject.expectsEvents?.()) ?? true;
    const patienceMs = isExpected ? eventTimeoutMs : Math.min(eventTimeoutMs, UNEXPECTED_EVENT_PATIENCE_MS);
    await scratch.put(name, after, {}, store);
    const began = performance.now();
    let answer = await cache.get(object);
    for (let pause = FIRST_POLL_MS; !answer.body.equals(after); pause = Math.min(1.2 * pause, LAST_POLL_MS)) {
      const late = `A write around the cache did not show within ${formatDuration(eventTimeoutMs)}`;
      const isLate = performance.now() - began >= patienceMs;
      if (isLate && !isExpected) return NO_EVENTS;
      ensure(!isLate, late);
      await sleep(pause, undefined, { signal });
      answer = await cache.get(object);
    }
    if (isRevalidated(answer) || bypassReason(answer))
      return { status: 'skip', detail: 'The write showed without an event, since the TTL ended or the store answered' };
    return passed(`A write around the cache showed after ${formatDuration(performance.now() - began)}`);
  },
};

/** The second read should be a hit. The event of our own write may drop the object in between, so it gets two more tries. */
async function readTwice({ cache, signal }: Subject, object: ObjectAddress): Promise<{ answer: Answer; ms: number }> {
  let began = 0;
  const read = (): Promise<Answer> => {
    began = performance.now();
    return cache.get(object);
  };
  for (let misses = 0; ; ) {
    const answer = await untilSettled(read, signal);
    if (answer.headers['x-cache'] !== 'MISS' || ++misses > 3) return { answer, ms: performance.now() - began };
  }
}

/** The cache had the object, and asked the store about it because of its TTL or CACHE_REVALIDATE. */
function isRevalidated({ headers }: Answer): boolean {
  return /fwd=stale/.test(headers['cache-status'] ?? '');
}
