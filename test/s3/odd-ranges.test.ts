import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { filterHeaders, type Headers, joinHeaders } from '../../lib/http/message.ts';
import { KiB } from '../../lib/memory/bytes.ts';
import { formatContentRange, parseRange, resolveRange, type Span } from '../../lib/s3/range.ts';
import { digest } from '../rig/client.ts';
import { useSystem } from '../rig/system.ts';

/** Given the span that was asked for, if any, and the object's size: the status, the bytes, and their Content-Range. */
type Quirk = (asked: Span | undefined, size: number) => [status: number, sent: Span, contentRange?: string];

const all = (size: number) => ({ start: 0, end: size });
const labelled = (status: number, span: Span, size: number): ReturnType<Quirk> => [
  status,
  span,
  formatContentRange(span, size),
];
const onRanges =
  (quirk: (asked: Span, size: number) => ReturnType<Quirk>): Quirk =>
  (asked, size) =>
    asked ? quirk(asked, size) : [200, all(size)];

/** Their answers say which bytes they hold, so a download can always be finished. */
const HONEST: Record<string, Quirk> = {
  'answers a range with 200, as rclone does': onRanges((asked, size) => labelled(200, asked, size)),
  'ignores Range': (_, size) => [200, all(size)],
  'starts every range at 0': onRanges(({ end }, size) => labelled(206, { start: 0, end }, size)),
};

const MISLEADING: Record<string, Quirk> = {
  'answers a range with 200 and no Content-Range': onRanges((asked) => [200, asked]),
  'answers a range with 206 and no Content-Range': onRanges((asked) => [206, asked]),
  'calls a range the whole object': onRanges((asked) => {
    const length = asked.end - asked.start;
    return [206, asked, formatContentRange(all(length - 1), length - 1)];
  }),
  'sends less of a range, and of the size': onRanges(({ start }) =>
    labelled(206, { start, end: start + 9 }, start + 99),
  ),
  'sends a 206 that nobody asked for': () => labelled(206, all(1000), 1000),
};

describe.each([0, 2])('with %i nodes, before a store that', (nodes) => {
  const system = useSystem({ nodes, env: { CACHE_BLOCK_SIZE_BYTES: '64KiB' } });

  async function objectWith(quirk: Quirk) {
    const [name, body] = [system.newName(), randomBytes(1100 * KiB)];
    await system.store.direct.put(name, body);
    const stored = (await system.store.direct.head(name)).headers;
    const heal = system.store.intercept(name, ({ incoming, outgoing }) => {
      const range = parseRange(joinHeaders(incoming.rawHeaders).range ?? '');
      const [status, { start, end }, contentRange] = quirk(range && resolveRange(range, body.length), body.length);
      const headers: Headers = filterHeaders(stored, (name) => name === 'etag' || name === 'last-modified');
      if (contentRange) headers['content-range'] = contentRange;
      outgoing.writeHead(status, { ...headers, 'content-length': end - start }).end(body.subarray(start, end));
    });
    return { name, body, heal };
  }

  async function expectWhole(name: string, body: Buffer) {
    const answer = await system.client.get(name);
    expect([answer.status, digest(answer.body)]).toEqual([200, digest(body)]);
    expect((await system.client.head(name)).headers['content-length']).toBe(String(body.length));
  }

  test.each(Object.entries(HONEST))('%s, a range is its own answer and a download is whole', async (_, quirk) => {
    const { name, body } = await objectWith(quirk);
    const [status, { start, end }, contentRange] = quirk({ start: 70_000, end: 70_100 }, body.length);
    const part = await system.client.get(name, { headers: { range: 'bytes=70000-70099' } });
    expect([part.status, part.headers['content-range'], part.cache]).toEqual([status, contentRange, 'BYPASS']);
    expect(digest(part.body)).toBe(digest(body.subarray(start, end)));
    await system.client.get(name, { headers: { range: 'bytes=0-99' } });
    await expectWhole(name, body);
    await expectWhole(name, body);
  });

  test.each(Object.entries(HONEST))(
    '%s, a download is whole, cold or with only the metadata cached',
    async (_, quirk) => {
      const [cold, known] = [await objectWith(quirk), await objectWith(quirk)];
      await expectWhole(cold.name, cold.body);
      await system.client.head(known.name);
      await expectWhole(known.name, known.body);
    },
  );

  test.each(Object.entries(MISLEADING))('%s, nothing is kept', async (title, quirk) => {
    const { name, body, heal } = await objectWith(quirk);
    await system.client.get(name, { headers: title.includes('range') ? { range: 'bytes=0-99' } : {} });
    heal();
    expect((await system.client.head(name)).cache).toBe('MISS');
    await expectWhole(name, body);
  });
});
