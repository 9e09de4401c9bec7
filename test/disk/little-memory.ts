import { randomBytes } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { digest } from '../rig/client.ts';
import { begin } from '../rig/made-up.ts';
import { useSystem } from '../rig/system.ts';
import { ask, askedDuring, LITTLE_MEMORY, putObjects, readAll, SIZES } from './objects.ts';

/** The tests of a system whose nodes, or whose lone server, have a disk and little memory. */
export function testWithLittleMemory(nodes: number) {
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

  test(`each of these reaches an object that is only on the disk: ${Object.keys(changes).join(', ')}`, async () => {
    const sizes = Object.keys(changes).flatMap(() => [100, 200 * KiB]);
    const [objects, filler] = [await putObjects(system, sizes), await putObjects(system, Array(80).fill(60 * KiB))];
    for (const each of [objects, filler, filler]) await readAll(system.client, each);
    for (const [i, [name, { length }]] of [...objects].entries()) {
      objects.set(name, randomBytes(length));
      await Object.values(changes)[i >> 1](name, objects.get(name) as Buffer);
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
}
