// What a first read costs beside going direct, in virtual time, and what guesses may and may not do.
import { describe, expect, test, vi } from 'vitest';
import { sleep } from '../../lib/async/clock.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { formatRange } from '../../lib/s3/range.ts';
import type { Environment } from '../../lib/settings/settings.ts';
import { FAR, serverOnFakeClock } from '../rig/on-fake-clock.ts';
import { asUpstreamResponse } from '../rig/upstream.ts';

const times = <T>(count: number, make: (i: number) => T) => Array.from({ length: count }, (_, i) => make(i));
const LISTED = times(200, (i) => `${i < 150 ? 'in' : 'out'}/é ${String(i).padStart(3, '0')}&-${4 * KiB}`);
const NARROW = { accessKeyId: 'narrow', secretAccessKey: 'narrow-secret' };

interface Get {
  key: string;
  start?: number;
  length: number;
}
const whole = (key: string): Get => ({ key, length: Number(/\d+$/.exec(key)) });
const inRanges = (key: string, length: number, count = whole(key).length / length, from = 0) =>
  times(count, (i): Get => ({ key, start: from + i * length, length }));

function server(env: Environment = {}) {
  const made = serverOnFakeClock({
    CLIENT_KEYS: JSON.stringify([{ ...NARROW, access: 'read', prefixes: ['b/in/'] }]),
    ...env,
  });
  const { clock, store, get } = made;
  const send = store.send.bind(store);
  const asked = vi.spyOn(store, 'send').mockImplementation(async (request) => {
    if (request.key !== '') return send(request);
    const entries = LISTED.map(
      (key) => `<Contents><Key>${key.replace('&', '&amp;')}</Key><Size>4096</Size></Contents>`,
    );
    return asUpstreamResponse({ status: 200, headers: {}, body: Buffer.from(`<List>${entries.join('')}</List>`) });
  });
  async function client(gets: Get[], credentials?: typeof NARROW, pauseMs = 0) {
    const outcomes: string[] = [];
    for (const { key, start, length } of gets) {
      const headers = start === undefined ? {} : { range: formatRange({ start, end: start + length }) };
      outcomes.push(await get(key.split('/').map(encodeURIComponent).join('/'), headers, { credentials }));
      if (pauseMs) await sleep(clock, pauseMs);
    }
    return outcomes;
  }
  /** The time and the store's bytes of these clients together, as multiples of going direct. */
  async function cost(...clients: Get[][]) {
    const [began, before] = [clock.now(), store.bytesSent];
    await clock.run(Promise.all(clients.map((gets) => client(gets))));
    const took = clock.now() - began;
    await clock.advance(1000);
    const bytesOf = (gets: Get[]) => gets.reduce((sum, { length }) => sum + length, 0);
    const direct = clients.map(
      (gets) => gets.length * FAR.latencyMs + (1000 * bytesOf(gets)) / FAR.throughputBytesPerSec,
    );
    return { time: took / Math.max(...direct), bytes: (store.bytesSent - before) / bytesOf(clients.flat()) };
  }
  const list = () => clock.run(get('', {}, { query: 'list-type=2' }));
  const guessed = async () => (await made.node.stats(0)).prefetchBytes;
  return { ...made, asked, client, cost, list, guessed };
}

const atMost = (most: number) => expect.toSatisfy((value: number) => value <= most, `at most ${most}`);

const SCATTERED = times(
  60,
  (i): Get => ({ key: `${i % 12}-${256 * MiB}`, start: (i * 37_345_671) % (250 * MiB), length: 40 * KiB }),
);

/** A query of a table with 16 row groups of 4 MiB reads the same part of each. */
const query = (start: number, length: number) =>
  times(16, (i): Get => ({ key: `table-${64 * MiB}`, start: i * 4 * MiB + start, length }));

test.each([
  ['one query of a small column', [query(1_000_000, 90_000)], 1.1, 3],
  ['one query of large columns', [query(1_000_000, 1_500_000)], 1.1, 1.1],
  ['six queries', [[query(0, 1_200_000), ...times(5, (i) => query(1_500_000 + i * 500_000, 200_000))].flat()], 0.75, 2],
  ['a few tens of KB here and there', [SCATTERED], 1.15, 4],
  ['successive ranges of 64 KiB', [inRanges(`a-${8 * MiB}`, 64 * KiB)], 0.5, 1],
  ['successive ranges of 100,000 bytes', [inRanges('a-8000000', 100_000)], 0.5, 1],
  ['successive ranges of 1 MiB', [inRanges(`a-${48 * MiB}`, MiB)], 0.5, 1],
  ['three streams in one object', times(3, (i) => inRanges(`a-${24 * MiB}`, 256 * KiB, 32, i * 8 * MiB)), 0.5, 1],
  ['one plain GET of 256 MiB', [[whole(`a-${256 * MiB}`)]], 0.55, 1.05],
  ['objects in the order of their listing', [LISTED.map(whole)], 0.4, 1],
  ['a tenth of those objects', [times(20, (i) => whole(LISTED[(i * 73) % 200]))], 1.05, 1],
])('%s: the first run is within its bounds, and the second is all hits', async (_, clients, time, bytes) => {
  const { cost, list } = server();
  await list();
  expect(await cost(...clients)).toEqual({ time: atMost(time), bytes: atMost(bytes) });
  expect(await cost(...clients)).toEqual({ time: 0, bytes: 0 });
});

test.each([
  ['the setting', { CACHE_PREFETCH: 'false' }],
  ['a rule', { CACHE_RULES: '[{"prefix":"b/","prefetch":false}]' }],
])('%s turns every kind of guess off', async (_, env) => {
  const { cost, list, store } = server(env);
  await list();
  const gets = [
    ...query(0, MiB),
    ...query(2 * MiB, MiB),
    ...inRanges(`a-${64 * MiB}`, 256 * KiB, 80),
    ...LISTED.slice(0, 20).map(whole),
    whole(`b-${32 * MiB}`),
  ];
  expect([(await cost(gets)).bytes, store.requests]).toEqual([1, gets.length]);
});

test('a rule turns guesses on for its prefix alone', async () => {
  const { cost } = server({ CACHE_PREFETCH: 'false', CACHE_RULES: '[{"prefix":"b/yes","prefetch":true}]' });
  const timeOf = async (stem: string) => (await cost(inRanges(`${stem}-${2 * MiB}`, 64 * KiB))).time;
  expect([(await timeOf('yes')) < 0.5, (await timeOf('no')) >= 0.99]).toEqual([true, true]);
});

describe('guesses', () => {
  test('stay within the rights of the key whose reads cause them', async () => {
    const { clock, client, list, asked } = server();
    await list();
    const outcomes = await clock.run(client(LISTED.slice(130, 150).map(whole), NARROW, 100));
    await clock.advance(1000);
    expect([outcomes.at(-1), asked.mock.calls.filter(([{ key }]) => key.startsWith('out/'))]).toEqual(['HIT', []]);
  });

  test('cost a reader who gives up one window at most, and are counted', async () => {
    const { clock, cost, store, guessed } = server();
    await cost(inRanges(`a-${1024 * MiB}`, MiB, 40));
    await clock.advance(30_000);
    const { used, wasted, ...rest } = await guessed();
    expect([wasted, used > 30 * MiB, rest.guessed]).toEqual([store.bytesSent - 40 * MiB, true, used + wasted]);
    expect(wasted).toEqual(atMost(32 * MiB));
  });

  test('keep only a little ahead of a slow reader', async () => {
    const { clock, client, store } = server();
    await clock.run(client(inRanges(`a-${1024 * MiB}`, 256 * KiB, 40), undefined, 200));
    expect(store.bytesSent).toEqual(atMost(11 * MiB));
  });

  test('pause while they are wasted, and begin again later', async () => {
    const { clock, cost } = server({ CACHE_MAX_SIZE_BYTES: '128MiB' });
    const quitter = async (i: number) => (await cost(inRanges(`${i}-${64 * MiB}`, MiB, 2))).bytes;
    const bytes = [];
    for (let i = 0; i < 50; i++) bytes.push(await quitter(i));
    expect([bytes[0] > 1, bytes.filter((it) => it === 1).length > 10]).toEqual([true, true]);
    await clock.advance(120_000);
    expect(await quitter(50)).toBeGreaterThan(1);
  });

  test('stop while the store is failing', async () => {
    const { clock, client, cost, asked } = server();
    asked.mockResolvedValueOnce(asUpstreamResponse({ status: 503, headers: {}, body: Buffer.from('<Error/>') }));
    await clock.run(client([whole('failing-1')]));
    expect((await cost(inRanges(`a-${64 * MiB}`, 64 * KiB, 10))).bytes).toBe(1);
    await clock.advance(5000);
    expect((await cost(inRanges(`b-${64 * MiB}`, 64 * KiB, 10))).bytes).toBeGreaterThan(1);
  });

  test.each([
    ['ranges', '8MiB', 256 * KiB, () => inRanges(`scan-${32 * MiB}`, 64 * KiB)],
    ['a listing', '1MiB', 32 * KiB, () => LISTED.map(whole)],
  ])('leave a hot set in place when they follow %s', async (_, CACHE_MAX_SIZE_BYTES, size, scan) => {
    const { cost, list, guessed } = server({ CACHE_MAX_SIZE_BYTES });
    const hot = times(14, (i) => whole(`hot${i}-${size}`));
    for (let round = 0; round < 3; round++) await cost(hot);
    await list();
    await cost(scan());
    expect([(await guessed()).used > 0, (await cost(hot)).bytes]).toEqual([true, 0]);
  });
});
