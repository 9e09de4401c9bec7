import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { filterHeaders, flattenHeaders, joinHeaders } from '../../lib/http/message.ts';
import { KiB } from '../../lib/memory/bytes.ts';
import { systemForTest } from '../rig/system.ts';
import { testWithLittleMemory } from './little-memory.ts';
import { ask, askedDuring, bytesIn, LITTLE_MEMORY, putObjects, readAll, segmentsOf } from './objects.ts';
import { entries, restarting, SIZES } from './restarting.ts';

describe('a lone server with a disk and little memory', () => testWithLittleMemory(0));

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
  const objects = await putObjects(system, Array(30).fill(60 * KiB));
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
  test('every object needs one HEAD, no byte is fetched or written again, and what changed is seen', async (it) => {
    const { system, objects, first, start } = await restarting(it.onTestFinished);
    const [small, large, deleted] = [2, 22, 3].map((i) => [...objects.keys()][i]);
    await first.close();
    const second = await start();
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
