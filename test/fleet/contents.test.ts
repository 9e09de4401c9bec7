// One suite over both ways to an object's bytes.

import { randomBytes } from 'node:crypto';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { startCore } from '../../cache-node/core.ts';
import { commonParts } from '../../front-end/read/parts.ts';
import { Cancellation, Cancelled } from '../../lib/async/cancellation.ts';
import { type Handle, Trouble } from '../../lib/blocks/contents.ts';
import type { Found } from '../../lib/fleet/peer.ts';
import { viewOfOne } from '../../lib/fleet/view.ts';
import { joined, KiB } from '../../lib/memory/bytes.ts';
import type { Span } from '../../lib/s3/range.ts';
import { digest } from '../rig/client.ts';
import { PLAIN_READ } from '../rig/plain-read.ts';
import { gate } from '../rig/store.ts';
import { useSystem } from '../rig/system.ts';

const BLOCK = 128 * KiB;
const SIZE = 20 * BLOCK + 5;
const WHOLE = { start: 0, end: SIZE };
const BODY = randomBytes(SIZE);
const blocks = (from: number, to: number) => ({ start: from * BLOCK, end: Math.min(SIZE, to * BLOCK) });
const expected = ({ start, end }: Span) => digest(BODY.subarray(start, end));

async function take(handle: Handle, { start, end }: Span) {
  const parts: Buffer[] = [];
  for (let offset = start; offset < end; offset += parts.at(-1)?.length ?? 0) {
    const piece = await handle.next();
    if (piece instanceof Trouble) return piece.reason;
    parts.push(joined(piece.data));
  }
  return digest(Buffer.concat(parts));
}

describe.each([
  { way: 'in the same process', nodes: 0, copies: '0' },
  { way: 'on three nodes', nodes: 3, copies: '0' },
  { way: 'on three nodes, with copies', nodes: 3, copies: '16MiB' },
])('a handle on contents $way', ({ nodes, copies }) => {
  const system = useSystem({ nodes, env: { CACHE_BLOCK_SIZE_BYTES: String(BLOCK), CACHE_LOCAL_SIZE_BYTES: copies } });

  async function stored() {
    const { settings, context, store } = system;
    const own = nodes === 0 ? await startCore(settings, context, {}) : undefined;
    const view = own ? viewOfOne(own.node, context) : system.view;
    const { contents } = commonParts(view, settings, context, own?.node.contents);
    const name = system.newName();
    await store.direct.put(name, BODY);
    const request = { ...PLAIN_READ, name, wantsBody: false };
    await view.ready();
    const { head } = (await view.peerFor(name).read(request)) as Found;
    const handles: Handle[] = [];
    onTestFinished(async () => {
      for (const handle of handles) handle.close();
      await vi.waitFor(() => expect(contents.inUse).toEqual({ pins: 0, bytes: 0 }), 5000);
      await own?.close();
    });
    const open = (span: Span, signal?: Cancellation) => {
      handles.push(contents.open({ name, versionId: '', content: head.content, blockSize: BLOCK }, span, signal));
      return handles.at(-1) as Handle;
    };
    const read = async (span: Span) => {
      const handle = open(span);
      await handle.survey(false);
      await handle.fetch(span);
      return take(handle, span).finally(() => handle.close());
    };
    /** As a write does it, and in the store too. */
    const overwrite = async () => {
      await store.direct.put(name, 'new');
      for (const { node } of own ? [own] : system.nodes) await node.forget({ name, versionId: '', stamp: '' });
    };
    const ranges = () => store.requests(`GET /${name}`).map(({ headers }) => headers.range);
    return { name, open, read, overwrite, ranges };
  }

  test.each([WHOLE, { start: 5, end: 9 }, { start: BLOCK - 1, end: 9 * BLOCK + 1 }, { start: SIZE - 6, end: SIZE }])(
    'gives bytes $start to $end, and has them cached afterwards',
    async (span) => {
      const { open, read, ranges } = await stored();
      expect(await read(span)).toBe(expected(span));
      const [fetches, again] = [ranges().length, open(span)];
      const [run, ...others] = (await again.survey(true)) as Span[];
      expect([run.start <= span.start && run.end >= span.end, others]).toEqual([true, []]);
      expect([await take(again, span), ranges().length]).toEqual([expected(span), fetches]);
    },
  );

  test('says what is cached, without asking the store', async () => {
    const { open, read, ranges } = await stored();
    for (const span of [blocks(1, 3), blocks(17, 21)]) await read(span);
    const fetches = ranges().length;
    expect([await open(WHOLE).survey(false), ranges().length]).toEqual([[blocks(1, 3), blocks(17, 21)], fetches]);
  });

  test('keeps what it reported and what it fetched, though the object is overwritten', async () => {
    const { open, read, overwrite } = await stored();
    await read(blocks(2, 21));
    const handle = open(WHOLE);
    await handle.survey(false);
    await handle.fetch(blocks(0, 2));
    expect(await take(handle, blocks(0, 1))).toBe(expected(blocks(0, 1)));
    await overwrite();
    expect(await take(handle, blocks(1, 21))).toBe(expected(blocks(1, 21)));
  });

  test('does not keep what others have fetched since', async () => {
    const { open, read, overwrite } = await stored();
    await read(blocks(20, 21));
    const handle = open(WHOLE);
    await handle.survey(false);
    await read(blocks(9, 20));
    await overwrite();
    const left = nodes === 0 || copies === '0' ? [blocks(20, 21)] : [blocks(9, 21)];
    expect(await open(WHOLE).survey(false)).toEqual(left);
  });

  test('says so if the content has changed', async () => {
    const { open, overwrite } = await stored();
    await overwrite();
    const handle = open(WHOLE);
    await handle.survey(false);
    expect([await handle.fetch(blocks(0, 8)), await handle.next()]).toMatchObject(Array(2).fill({ reason: 'changed' }));
  });

  test('shares a fetch with others, which goes on when one of them is cancelled', async () => {
    const { name, open, ranges } = await stored();
    const [store, leaving, span] = [gate(), new Cancellation(), blocks(0, 2)];
    system.store.intercept(name, ({ pass }) => store.opened.then(() => pass()));
    const handles = [open(span, leaving), open(span)];
    for (const handle of handles) await handle.survey(false);
    for (const handle of handles) handle.fetch(span).catch(() => {});
    const [first, second] = handles.map((handle) => take(handle, span));
    await vi.waitUntil(() => ranges().length > 0, 5000);
    leaving.cancel();
    await expect(first).rejects.toThrow(Cancelled);
    store.open();
    expect([await second, ranges()]).toEqual([expected(span), [`bytes=0-${2 * BLOCK - 1}`]]);
  });
});
