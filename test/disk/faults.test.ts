import { expect, test, vi } from 'vitest';
import { KiB } from '../../lib/memory/bytes.ts';
import { type FileOperation, MemoryFiles } from '../rig/memory-folder.ts';
import { gate } from '../rig/store.ts';
import { systemForTest } from '../rig/system.ts';
import { askedDuring, LITTLE_MEMORY, putObjects, readAll } from './objects.ts';

const SIZES = [...Array(25).fill(60 * KiB), 900 * KiB];

/** A node whose disk has some objects, and does whatever `trouble.before` says from then on. */
async function withFilledDisk() {
  const system = await systemForTest({ nodes: 0, env: LITTLE_MEMORY });
  const trouble = { before: (_: FileOperation): unknown => undefined };
  const folder = new MemoryFiles().open((operation) => trouble.before(operation));
  const { address, context } = await system.addNode(
    { CACHE_DISK_DIR: 'unused', CACHE_DISK_SIZE_BYTES: '64MiB' },
    folder,
  );
  const { client } = await system.addFrontEnd({ FLEET_NODES: address });
  const objects = await putObjects(system, SIZES);
  await readAll(client, objects);
  const expectReported = (kind: string) => {
    expect(context.metrics.total('cache.disk_fault', kind)).toBeGreaterThan(0);
    expect(system.logs.filter((line) => line.kind === kind && line.level === 'warn')).toHaveLength(1);
  };
  return { system, client, objects, trouble, expectReported };
}

test('read errors cost only misses', async () => {
  const { client, objects, trouble, expectReported } = await withFilledDisk();
  trouble.before = (operation) => operation === 'read' && Promise.reject(new Error('EIO'));
  for (let pass = 0; pass < 2; pass++) expect(await readAll(client, objects)).toContain('MISS');
  expectReported('read');
});

test('a full disk keeps what it has, and memory goes on', async () => {
  const { system, client, objects, trouble, expectReported } = await withFilledDisk();
  trouble.before = (operation) => operation === 'write' && Promise.reject(new Error('ENOSPC'));
  const added = await putObjects(system, [100, 100 * KiB]);
  expect([await readAll(client, added), await readAll(client, added)].flat()).toEqual(['MISS', 'MISS', 'HIT', 'HIT']);
  expect(await askedDuring(system, () => readAll(client, objects))).toEqual([]);
  expectReported('write');
});

test('a stalled disk holds up no hit from memory and no write, and is used again when it answers', async () => {
  const { system, client, objects, trouble, expectReported } = await withFilledDisk();
  const hot = await putObjects(system, [100]);
  for (let i = 0; i < 3; i++) await readAll(client, hot);
  const [asked, answers] = [gate(), gate()];
  trouble.before = (operation) => {
    if (operation === 'read') asked.open();
    return answers.opened;
  };
  const order: string[] = [];
  const cold = readAll(client, objects).then((outcomes) => order.push(outcomes.includes('MISS') ? 'misses' : 'none'));
  await asked.opened;
  order.push(...(await readAll(client, hot)), String((await client.put([...hot.keys()][0], 'new')).status));
  await cold;
  expect(order).toEqual(['HIT', '200', 'misses']);
  expectReported('stalled');

  answers.open();
  await vi.waitFor(async () => expect(await readAll(client, objects)).not.toContain('MISS'), 10_000);
});
