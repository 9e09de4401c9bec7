import { randomBytes } from 'node:crypto';
import { readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { filterHeaders, flattenHeaders, joinHeaders } from '../../lib/http/message.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { digest } from '../rig/client.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { begin } from '../rig/made-up.ts';
import { type System, startSystem, systemForTest, useSystem } from '../rig/system.ts';
import { askedDuring, bytesIn, LITTLE_MEMORY, putObjects, readAll, SIZES, segmentsOf } from './objects.ts';

const ask = async (system: Pick<System, 'client'>, method: string, route: string, query = {}) =>
  JSON.parse((await system.client.send(method, `_cache/${route}`, { query })).text);

describe.each([0, 2])('with %i nodes that have a disk and little memory', (nodes) => {
  const system = useSystem({
    nodes,
    roster: nodes > 0,
    disk: '64MiB',
    env: { ...LITTLE_MEMORY, FLEET_LEASE_SECONDS: '3' },
  });

  test('a second pass over eight times the memory asks the store for nothing, and each byte is written once', async () => {
    const objects = await putObjects(system);
    await readAll(system.client, objects);
    const asked = await askedDuring(system, async () =>
      expect(new Set(await readAll(system.client, objects))).toEqual(new Set(['HIT'])),
    );
    expect(asked).toEqual([]);
    const total = SIZES.reduce((sum, size) => sum + size);
    expect(system.total('cache.disk_written_bytes') / total).toBeCloseTo(1, 1);
    expect(system.total('cache.disk_read_bytes')).toBeGreaterThan(total / 2);
    const [{ stats }] = (await ask(system, 'GET', 'stats')).nodes;
    expect(stats.disk).toMatchObject({ maxSizeBytes: 64 * MiB, faults: {} });
    expect(stats.sizeBytes).toBeLessThanOrEqual(MiB);
    const reports = [...objects.keys()].map((name) => ask(system, 'GET', 'inspect', { name }));
    const blocks = SIZES.map((size) => Math.ceil(size / (64 * KiB)));
    expect((await Promise.all(reports)).map((it) => [it.cachedBlocks, it.blocksOnDisk])).toEqual(
      blocks.map((n) => [n, n]),
    );
  });

  const changes: Record<string, (name: string, body: Buffer) => Promise<unknown>> = {
    'a write': (name, body) => system.client.put(name, body),
    'a purge': (name, body) => system.store.direct.put(name, body).then(() => ask(system, 'POST', 'purge', { name })),
    'a purge of a prefix': (prefix, body) =>
      system.store.direct.put(prefix, body).then(() => ask(system, 'POST', 'purge', { prefix })),
    'a read that says no-cache': (name, body) =>
      system.store.direct
        .put(name, body)
        .then(() => system.client.head(name, { headers: { 'cache-control': 'no-cache' } })),
  };

  test.each(Object.keys(changes))('%s reaches an object that is only on the disk', async (change) => {
    const [objects, filler] = [
      await putObjects(system, [100, 200 * KiB]),
      await putObjects(system, Array(80).fill(60 * KiB)),
    ];
    for (const each of [objects, filler, filler]) await readAll(system.client, each);
    for (const [name, { length }] of objects) {
      objects.set(name, randomBytes(length));
      await changes[change]?.(name, objects.get(name) as Buffer);
    }
    for (const each of [filler, objects]) await readAll(system.client, each);
  });

  test('a hit from the disk is finished though its object is overwritten, and its blocks then go', async () => {
    const objects = await putObjects(system, [20 * MiB]);
    const [[name, body]] = objects;
    await readAll(system.client, objects);
    const entries = async () =>
      (await ask(system, 'GET', 'stats')).nodes.reduce((sum, it) => sum + it.stats.disk.entries, 0);
    const [before, response] = [await entries(), await begin(system.client, name)];
    await system.client.put(name, 'new');
    await setTimeout(300);
    expect([response.headers['x-cache'], digest(Buffer.concat(await response.toArray()))]).toEqual([
      'HIT',
      digest(body),
    ]);
    await vi.waitFor(async () => expect(await entries()).toBe(before - 321), 5000);
  });
});

test.each([
  ['CACHE_TTL_SECONDS', ['GET', 'HEAD']],
  ['CACHE_TTI_SECONDS', ['GET', 'GET']],
])('%s holds on the disk too', async (setting, expected) => {
  const system = await systemForTest({ nodes: 0, disk: '16MiB', env: { ...LITTLE_MEMORY, [setting]: '0.3' } });
  const objects = await putObjects(system, [100, 200 * KiB]);
  await readAll(system.client, objects);
  await setTimeout(400);
  expect(await askedDuring(system, () => readAll(system.client, objects))).toEqual(expected);
});

test('a purge reaches the objects of a file whose keys can no longer be read', async () => {
  const system = await systemForTest({ nodes: 0, disk: '64MiB', env: LITTLE_MEMORY });
  const objects = await putObjects(system, Array(60).fill(30 * KiB));
  await readAll(system.client, objects);
  const files = () => segmentsOf(system.settings.CACHE_DISK_DIR as string).sort();
  await vi.waitUntil(() => files().length > 2, 10_000);
  const bytes = readFileSync(files()[0]);
  for (const at of [0, bytes.length - 1]) bytes[at] ^= 1;
  writeFileSync(files()[0], bytes, { flag: 'r+' });
  for (const name of objects.keys()) await system.store.direct.put(name, objects.set(name, randomBytes(100)).get(name));
  await ask(system, 'POST', 'purge', { prefix: `${system.bucket}/` });
  await vi.waitUntil(() => system.total('cache.disk_fault', 'damaged') > 0, 10_000);
  await readAll(system.client, objects);
});

describe.concurrent('after a restart', () => {
  async function restarting(onTestFinished, sizes = SIZES) {
    const system = await startSystem({ nodes: 0, env: LITTLE_MEMORY });
    const folder = temporaryFolder(onTestFinished);
    onTestFinished(() => system.close());
    const start = (env = {}) => system.addFrontEnd({ CACHE_DISK_DIR: folder, CACHE_DISK_SIZE_BYTES: '64MiB', ...env });
    const [objects, first] = [await putObjects(system, sizes), await start()];
    await readAll(first.client, objects);
    return { system, folder, objects, first, start };
  }

  test('every object needs one HEAD, no byte is fetched or written again, and what changed is seen', async (it) => {
    const { system, objects, first, start } = await restarting(it.onTestFinished);
    const [small, large, deleted] = [2, 102, 3].map((i) => [...objects.keys()][i]);
    await first.close();
    const second = await start();
    // On a busy machine, a server answers before it has its index.
    const entries = async (server) => (await ask(server, 'GET', 'stats')).nodes[0].stats.disk.entries;
    await it.expect.poll(() => entries(second), { timeout: 10_000 }).toBeGreaterThan(SIZES.length);
    const asked = await askedDuring(system, () =>
      readAll(second.client, objects).then(() => readAll(second.client, objects)),
    );
    expect(asked).toEqual(SIZES.map(() => 'HEAD'));
    expect(second.context.metrics.total('cache.read_bytes', 'store')).toBe(0);
    expect(second.context.metrics.total('cache.disk_written_bytes')).toBe(0);

    await second.close();
    for (const name of [small, large]) {
      objects.set(name, randomBytes(objects.get(name).length));
      await system.store.direct.put(name, objects.get(name));
    }
    await system.store.direct.delete(deleted);
    objects.delete(deleted);
    const third = await start();
    expect((await third.client.get(deleted)).status).toBe(404);
    await readAll(third.client, objects);
  });

  test('what was purged stays gone', async (it) => {
    const { system, objects, first, start } = await restarting(it.onTestFinished, [9, 9, 9]);
    await first.close();
    const [second, [name, prefix]] = [await start(), objects.keys()];
    for (const query of [{ name }, { prefix }]) await ask(second, 'POST', 'purge', query);
    await second.close();
    const third = await start();
    expect(await askedDuring(system, () => readAll(third.client, objects))).toEqual(['GET', 'GET', 'HEAD']);
  });

  test('a smaller size is kept to, and another block size costs only misses', async (it) => {
    const { folder, objects, first, start } = await restarting(it.onTestFinished, Array(5).fill(5 * MiB));
    await first.close();
    const second = await start({ CACHE_DISK_SIZE_BYTES: '16MiB', CACHE_BLOCK_SIZE_BYTES: '128KiB' });
    await vi.waitFor(() => expect(bytesIn(folder)).toBeLessThanOrEqual(16 * MiB), 5000);
    expect(new Set(await readAll(second.client, objects))).toEqual(new Set(['MISS']));
    expect(bytesIn(folder)).toBeLessThanOrEqual(16 * MiB);
  });

  test.for([
    ['while it runs', false],
    ['while it is stopped', true],
  ] as const)('files that are damaged, cut or removed %s cost only misses', async ([, isStopped], it) => {
    const { system, folder, objects, first, start } = await restarting(it.onTestFinished);
    if (isStopped) await first.close();
    for (const [i, path] of segmentsOf(folder).entries()) {
      const bytes = readFileSync(path);
      for (let at = i; at < bytes.length; at += 9973 * i + 4099) bytes[at] ^= 1 << (i % 8);
      bytes[bytes.length - 1 - i] ^= 1;
      if (i % 5 === 3) truncateSync(path, statSync(path).size >> 1);
      else if (i % 5 === 4) rmSync(path);
      else writeFileSync(path, bytes, { flag: 'r+' });
    }
    const server = isStopped ? await start() : first;
    await readAll(server.client, objects);
    expect(server.context.metrics.total('cache.disk_fault', 'damaged')).toBeGreaterThan(0);
    expect(system.logs).toContainEqual(expect.objectContaining({ kind: 'damaged', level: 'warn' }));
  });

  test('a content that was read in its first second is not taken for another of that second', async (it) => {
    const { system, folder, first, start } = await restarting(it.onTestFinished, []);
    const [name, second] = [system.newName(), new Date(Date.now() + 60_000).toUTCString()];
    system.store.intercept(name, async ({ incoming, ask, pass }) => {
      const response = await ask(filterHeaders(joinHeaders(incoming.rawHeaders), (header) => header !== 'if-match'));
      response.rawHeaders = flattenHeaders({
        ...joinHeaders(response.rawHeaders),
        etag: '"same"',
        'last-modified': second,
      });
      await pass(response);
    });
    await system.store.direct.put(name, 'old');
    await first.client.get(name);
    // The files as a kill would leave them now.
    await vi.waitUntil(() => bytesIn(folder) > 0);
    const files = segmentsOf(folder).map((path) => [path, readFileSync(path)] as const);
    await first.close();
    for (const [path, bytes] of files) writeFileSync(path, bytes);
    await system.store.direct.put(name, 'new');
    expect((await (await start()).client.get(name)).text).toBe('new');
  });
});
