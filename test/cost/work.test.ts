// What one request costs a node, counted in entries. bench/stalls.ts measures the time.

import { setImmediate } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { CacheNode } from '../../cache-node/node.ts';
import { Chains } from '../../cache-node/storage/disk/chains.ts';
import { DiskIndex } from '../../cache-node/storage/disk/disk-index.ts';
import { MAX_VARIANTS } from '../../cache-node/storage/head-entry.ts';
import { Invalidator } from '../../front-end/events/invalidator.ts';
import { headKey } from '../../lib/blocks/layout.ts';
import { Column } from '../../lib/cache/columns.ts';
import { Table } from '../../lib/cache/table.ts';
import { Confirmation } from '../../lib/fleet/confirmation.ts';
import type { Scope } from '../../lib/fleet/peer.ts';
import { viewOfOne } from '../../lib/fleet/view.ts';
import { mix } from '../../lib/hashing/mix.ts';
import { KiB, NO_BYTES } from '../../lib/memory/bytes.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { newDisk, objectOf } from '../disk/new-disk.ts';
import { IS_LONG } from '../rig/long.ts';
import { PLAIN_READ } from '../rig/plain-read.ts';
import { asUpstreamResponse } from '../rig/upstream.ts';

const times = <T>(length: number, make: (i: number) => T) => Array.from({ length }, (_, i) => make(i));

/** Counts the calls of a method until the test ends. Unlike a spy, it does not keep them. */
function counted(prototype: object, method: string) {
  const [original, count] = [prototype[method], { calls: 0 }];
  prototype[method] = function (...given: unknown[]) {
    count.calls++;
    return original.apply(this, given);
  };
  onTestFinished(() => void Object.assign(prototype, { [method]: original }));
  return count;
}

/** The most that `read` grows by in one turn of the event loop, while `work` runs. */
async function mostInOneTurn(read: () => number, work: () => Promise<unknown>) {
  let [most, before, isDone] = [0, read(), false];
  const working = work().finally(() => {
    isDone = true;
  });
  do {
    await setImmediate();
    [most, before] = [Math.max(most, read() - before), read()];
  } while (!isDone);
  await working;
  return most;
}

/** A node on a fake clock, before a store that has every object. */
async function nodeWith(objects: number) {
  const body = Buffer.from('<a/>');
  const headers = { etag: '"1"', 'last-modified': new Date(1e12).toUTCString(), 'content-length': '4' };
  const upstream = { send: async () => asUpstreamResponse({ status: 200, headers, body }) };
  const context = { clock: new FakeClock(), upstream, metrics: new Metrics(), log: createLog('silent') };
  const node = new CacheNode(loadSettings({ CACHE_RULES: '[{"prefix":"b/","listSeconds":60}]' }, 'node'), context);
  const view = viewOfOne(node, context);
  const read = (name: string, variant = '') => node.read({ ...PLAIN_READ, name, variant });
  for (let i = 0; i < objects; i++) await read(`b/${i}`);
  return {
    ...context,
    node,
    view,
    read,
    async list(name: string, query = '') {
      const reply = await node.list({ name, query, headers: {}, refresh: false, cachedOnly: false });
      return reply.kind === 'refusal' ? reply.reason : reply.fetched ? 'miss' : 'hit';
    },
    confirm: (scope: Partial<Scope>, holdMs = 0) =>
      new Confirmation(view, context).confirm({ names: [], prefixes: [], ...scope }, 'write', holdMs),
  };
}

test('a batch delete under a listing rule looks up each key a few times, in turns, and drops its listings', async () => {
  const { list, confirm } = await nodeWith(0);
  const names = times(1000, (i) => `b/${i}/`.padEnd(1000, 'a'));
  const listings = ['b/', 'b/999/aa', names[5], 'b/999/ab'];
  for (const name of listings) await list(name);
  const [inTables, inMaps] = [counted(Table.prototype, 'find'), counted(Map.prototype, 'get')];
  const most = await mostInOneTurn(
    () => inTables.calls,
    () => confirm({ names }, 15_000),
  );
  expect([inTables.calls + inMaps.calls < 100 * 1000, most < inTables.calls / 5]).toEqual([true, true]);
  expect(await Promise.all(listings.map((name) => list(name)))).toEqual(['held', 'held', 'held', 'hit']);
});

test('a listing finds the holds under it without going through the others', async () => {
  const { list, confirm, clock } = await nodeWith(0);
  await confirm({ names: times(1000, (i) => `b/held/${i}`) }, 15_000);
  const keys = counted(Table.prototype, 'keyAt');
  expect([await list('b/other/'), await list('b/held/99'), keys.calls < 20]).toEqual(['miss', 'held', true]);
  await clock.advance(15_100);
  expect(await list('b/held/99')).toBe('miss');
});

test.runIf(IS_LONG)(
  'purges of prefixes that hold nothing lose nothing, and their inspections share a pass with `stats`',
  async () => {
    const { node, clock, read, confirm } = await nodeWith(5000);
    await read('b/4321');
    const values = counted(Table.prototype, 'valueAt');
    const hasNothing = async (name: string) => (await node.inspect({ name, versionId: '', isPrefix: true })).hasNothing;
    const most = await mostInOneTurn(
      () => values.calls,
      async () => {
        const answers = await Promise.all([
          hasNothing('b/'),
          node.stats(1),
          ...times(100, (i) => hasNothing(`b/no${i}`)),
        ]);
        expect(answers).toMatchObject([false, { hottest: [{ name: 'b/4321', reads: 2 }] }, ...Array(100).fill(true)]);
      },
    );
    expect([values.calls <= 2 * 5000, most < 4000]).toEqual([true, true]);
    for (let i = 0; i < 1100; i++) await confirm({ prefixes: [`b/no${i}`] });
    await clock.advance(0);
    expect(node.memory.objectCount).toBe(5000);
  },
);

test('a cache that has to shrink by much evicts in steps', async () => {
  const { node, clock } = await nodeWith(6000);
  node.memory.resize(0);
  expect(node.memory.objectCount).toSatisfy((count: number) => count > 1000 && count < 6000);
  await clock.advance(0);
  expect(node.memory.objectCount).toBe(0);
});

test('an event with many records is read in turns, and reaches a node a thousand names at a time', async () => {
  const { node, view, ...context } = await nodeWith(10);
  const [change, dates] = [vi.spyOn(node, 'change'), counted(Date, 'parse')];
  const Records = times(2500, (i) => ({ s3: { bucket: { name: 'bucket' }, object: { key: `${i}` } } }));
  const most = await mostInOneTurn(
    () => dates.calls,
    async () =>
      expect(await new Invalidator(view, context).invalidate([{ Records }])).toEqual([
        { confirmed: true, objects: 2500, malformed: 0 },
      ]),
  );
  expect([change.mock.calls.map(([{ names }]) => names.length), most < 1000]).toEqual([[1000, 1000, 500], true]);
});

test('an object keeps its newest variants in memory, up to a bound, and a write drops them all', async () => {
  const { node, read, confirm } = await nodeWith(1);
  for (let i = 0; i < MAX_VARIANTS + 100; i++) await read('b/0', `origin=${i}`);
  expect(node.memory.objectCount).toBe(1 + MAX_VARIANTS);
  const again = [await read('b/0'), await read('b/0', 'origin=100'), await read('b/0', 'origin=99')];
  expect(again).toMatchObject([{ fetched: false }, { fetched: false }, { fetched: true }]);
  await confirm({ names: ['b/0'] });
  expect(node.memory.objectCount).toBe(0);
});

test("an object's variants on the disk are bounded, and its blocks are found without going through them", async () => {
  const { disk } = newDisk();
  const keyOf = (variant: string) => headKey({ name: 'b/a', versionId: '', variant });
  for (const key of ['b/a', ...times(MAX_VARIANTS + 1000, (i) => keyOf(`origin=${i}`))])
    disk.put({ key, state: 'settled', meta: '{}', body: NO_BYTES });
  expect(disk.stats.entries).toSatisfy((count: number) => count > MAX_VARIANTS - 100 && count <= 1 + MAX_VARIANTS);
  const steps = counted(Column.prototype, 'get');
  expect([disk.hasBlocksOf('b/a'), disk.has('b/a'), disk.has(keyOf(`origin=${MAX_VARIANTS + 999}`))]).toEqual([
    false,
    true,
    true,
  ]);
  expect(steps.calls).toBeLessThan(500);
});

test.runIf(IS_LONG)('the disk drops an object of very many blocks in turns, and hides them all at once', async () => {
  const { disk, clock } = newDisk({ blockSize: 64 * KiB });
  const [huge, other] = [objectOf('huge', 12_000, 64 * KiB), objectOf('huge2', 1)];
  for (const key of [...huge.keys, ...other.keys]) await disk.putBlock(key, NO_BYTES);
  await clock.advance(0);
  disk.drop(huge.source.name, huge.source);
  expect([disk.index.removals < 10_000, disk.blocksIn(huge.source, huge.whole)]).toEqual([true, []]);
  await disk.close();
  expect([disk.stats.entries, disk.has(other.keys[0])]).toEqual([1, true]);
});

test('purges on the disk share its sweeps, lose nothing else, and let it write meanwhile', async () => {
  const { disk, clock, trouble } = newDisk({ size: 1024 * KiB, blockSize: KiB });
  const put = (key: string) => disk.put({ key, state: 'settled', meta: '{}', body: NO_BYTES });
  for (let i = 0; i < 3000; i++) put(`b/${i}`);
  await clock.advance(0);
  const [looks, operations] = [counted(DiskIndex.prototype, 'find'), [] as string[]];
  trouble.before = (operation) => operations.push(operation);
  for (let i = 0; i < 1100; i++) disk.purge(`b/no${i}`);
  disk.purge('b/2999');
  put('b/new');
  const most = await mostInOneTurn(
    () => looks.calls,
    () => disk.close(),
  );
  expect([disk.stats.entries, disk.has('b/2999'), looks.calls < 7000, most < 2500]).toEqual([3000, false, true, true]);
  expect(operations.indexOf('write')).toBeLessThan(5);
});

test("the disk's index grows without a step that moves all that it has", () => {
  const [chains, writes] = [new Chains(), counted(Column.prototype, 'set')];
  let most = 0;
  for (let slot = 0; slot < 5000; slot++) {
    writes.calls = 0;
    chains.add(slot, mix(slot));
    most = Math.max(most, writes.calls);
  }
  expect([most < 100, times(5000, (slot) => chains.find(mix(slot)) === slot).every(Boolean)]).toEqual([true, true]);
});
