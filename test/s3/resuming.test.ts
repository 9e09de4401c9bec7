// What the cache accepts from a store that has broken a body off, and how often it asks such a store again.
import { randomBytes } from 'node:crypto';
import { describe, expect, test, vi } from 'vitest';
import { RestFromStore } from '../../front-end/read/rest-from-store.ts';
import { sleep } from '../../lib/async/clock.ts';
import { KiB, NO_BYTES } from '../../lib/memory/bytes.ts';
import { formatContentRange, lengthOf, parseRange, resolveRange, type Span } from '../../lib/s3/range.ts';
import { Retries } from '../../lib/s3/upstream/retries.ts';
import { type Upstream, UpstreamError } from '../../lib/s3/upstream/upstream.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { begin } from '../rig/made-up.ts';
import { useSystem } from '../rig/system.ts';
import { asUpstreamResponse } from '../rig/upstream.ts';

describe.each([0, 1])('with %i nodes', (nodes) => {
  const system = useSystem({ nodes, env: { CACHE_BLOCK_SIZE_BYTES: '64KiB' } });
  const [original, other] = [randomBytes(512 * KiB), randomBytes(512 * KiB)];
  /** Inside a block, so only a request that resumes a body begins here. */
  const BREAK = 300_000;
  const honest = (span: Span) => ({ span, bytes: original, etag: '"a"', modifiedAt: 1e12 });
  const earlier = ({ start, end }: Span) => ({ start: start - 1000, end: end - 1000 });

  test.each([
    ['the rest', 'whole', honest],
    ['another ETag', 'cut', (span: Span) => ({ ...honest(span), bytes: other, etag: '"b"' })],
    ['the same ETag and another date', 'cut', (span: Span) => ({ ...honest(span), bytes: other, modifiedAt: 2e12 })],
    ['as many bytes from another offset', 'cut', (span: Span) => honest(earlier(span))],
  ])('a body that is resumed with %s is %s, and has no wrong byte', async (_, expected, resume) => {
    const name = system.newName();
    let resumed = false;
    system.store.intercept(name, ({ method, headers, outgoing }) => {
      const range = parseRange(headers.range ?? '');
      const asked = resolveRange(range, original.length) as Span;
      resumed ||= asked.start === BREAK;
      const { span, bytes, etag, modifiedAt } = asked.start === BREAK ? resume(asked) : honest(asked);
      outgoing.writeHead(range ? 206 : 200, {
        etag,
        'last-modified': new Date(modifiedAt).toUTCString(),
        'content-length': lengthOf(span),
        ...(range && { 'content-range': formatContentRange(span, bytes.length) }),
      });
      if (method === 'HEAD' || asked.start >= BREAK || asked.end <= BREAK)
        outgoing.end(bytes.subarray(span.start, span.end));
      else outgoing.write(bytes.subarray(span.start, BREAK), () => outgoing.socket?.end());
    });

    const chunks: Buffer[] = [];
    const response = (await begin(system.client, name)).on('data', (chunk) => chunks.push(chunk));
    await new Promise((resolve) => response.on('error', () => {}).on('close', resolve));
    const received = Buffer.concat(chunks);
    expect({
      resumed,
      outcome: response.complete ? 'whole' : 'cut',
      isRight: received.equals(original.subarray(0, received.length)),
    }).toEqual({ resumed: true, outcome: expected, isRight: true });
  });
});

describe('the retry budget', () => {
  const READ = { method: 'GET', bucket: 'b', key: 'k', params: [], headers: {} };

  /** After 100 quick reads the store falls ill. Counts how many requests more than the reads it gets from then on. */
  function countingRetries(hedgeRatio: number) {
    const clock = new FakeClock();
    let [health, requests] = [{ status: 200, delayMs: 1 }, 0];
    const store: Upstream = {
      send() {
        requests++;
        const { status, delayMs } = health;
        return sleep(clock, delayMs).then(() => asUpstreamResponse({ status, headers: {}, body: NO_BYTES }));
      },
    };
    const upstream: Upstream = new Retries(store, hedgeRatio, { clock, metrics: new Metrics() });
    const read = (count: number) =>
      clock.run(Promise.allSettled(Array.from({ length: count }, () => upstream.send(READ))));
    return async (reads: number, illness: typeof health) => {
      health = { status: 200, delayMs: 1 };
      await read(100);
      [health, requests] = [illness, 0];
      await read(reads);
      return requests - reads;
    };
  }
  const between = (least: number, most: number) => expect.toSatisfy((count) => count >= least && count <= most);

  test('100 downloads that persist for ten seconds get 20 retries, and two more a second', async () => {
    const clock = new FakeClock();
    const store = { send: vi.fn(async () => asUpstreamResponse({ status: 503, headers: {}, body: NO_BYTES })) };
    const instruments = { clock, metrics: new Metrics(), log: createLog('silent') };
    const context = { ...instruments, upstream: new Retries(store, 0, instruments) };
    const source = { name: 'b/k', versionId: '', content: { etag: '"a"', size: 2, lastModified: '' } };
    const finish = () => new RestFromStore({ start: 1, end: 2 }, undefined, context).send(source, undefined, vi.fn());
    await clock.run(Promise.allSettled(Array.from({ length: 100 }, finish)));
    expect(store.send.mock.calls.length - 100).toEqual(between(38, 42));
  });

  test('hedges add a tenth to the requests, even if UPSTREAM_HEDGE_RATIO allows more', async () => {
    const retries = countingRetries(1);
    expect(await retries(20, { status: 200, delayMs: 100 })).toBe(20);
    // The budget is used up by now, and gains a tenth of these 20 reads and of the 100 quick ones before them.
    expect(await retries(20, { status: 200, delayMs: 1000 })).toEqual(between(11, 13));
  });
});

test('a hedge answers a read whose first request is reset just before', async () => {
  const clock = new FakeClock();
  const ok = (ms: number) => sleep(clock, ms).then(() => asUpstreamResponse({ status: 200, headers: {} }));
  const send = vi.fn(() => ok(1));
  const upstream = new Retries({ send }, 1, { clock, metrics: new Metrics() });
  const read = () => clock.run(upstream.send({ method: 'GET', bucket: 'b', key: 'k', params: [], headers: {} }));
  for (let i = 0; i < 100; i++) await read();
  send.mockImplementationOnce(() => sleep(clock, 100).then(() => Promise.reject(new UpstreamError('reset', true))));
  send.mockImplementationOnce(() => ok(60));
  expect((await read()).status).toBe(200);
});
