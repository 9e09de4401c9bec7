import { expect, it, vi } from 'vitest';
import { GiB, MiB } from '../../lib/memory/bytes.ts';
import { systemForTest } from '../rig/system.ts';
import { operate, operateJson } from './in-process.ts';
import { fakeDisk } from './operate.ts';

it('stats shows each disk and their sum, beside a node without one and a node that is down', async () => {
  const system = await systemForTest({ nodes: 4 });
  const [first, second, plain, dead] = system.nodes;
  const disk = { sizeBytes: 3 * GiB, maxSizeBytes: 10 * GiB, entries: 3000, readBytes: 5 * GiB, writtenBytes: 4 * GiB };
  fakeDisk(first, () => ({ ...disk, faults: { damaged: 2, read: 0 } }));
  fakeDisk(second, () => ({ ...disk, faults: { damaged: 1, skipped: 4 } }));
  await dead.close();
  const [{ json }, { stdout }] = await Promise.all([operateJson(system, ['stats']), operate(system, ['stats'])]);

  const diskOf = (node) => json.nodes.find(({ address }) => address === node.address).disk;
  expect([diskOf(first), diskOf(plain)]).toEqual([{ ...disk, faults: { damaged: 2 } }, undefined]);
  expect(json.total.disk).toMatchObject({ maxSizeBytes: 20 * GiB, faults: { damaged: 3, skipped: 4 } });
  expect(stdout.split('\n').map((line) => line.split(/ {2,}/).join('|'))).toEqual(
    expect.arrayContaining([
      'Node|Disk|Limit|Entries|Read|Written|Faults',
      `${first.address}|3 GiB|10 GiB|3,000|5 GiB|4 GiB|2`,
      `${plain.address}|none`,
      'Total|6 GiB|20 GiB|6,000|10 GiB|8 GiB|7',
      '|4|skipped|a write was left out, because the disk was behind',
    ]),
  );
});

it.each([0, 2])('with %i nodes and no disk, stats does not speak of one', async (nodes) => {
  const system = await systemForTest({ nodes });
  for (const flags of [[], ['--json']]) {
    const { status, stdout } = await operate(system, ['stats', ...flags]);
    expect([status, stdout]).toEqual([0, expect.not.stringMatching(/disk/i)]);
  }
});

it('inspect says how many blocks are on disk, if any are', async () => {
  const system = await systemForTest({ nodes: 1 });
  const name = system.newName();
  await system.client.put(name, Buffer.alloc(3 * MiB)).then(() => system.client.get(name));
  const inspect = async () => (await operate(system, ['inspect', `s3://${name}`])).stdout;
  expect(await inspect()).not.toContain('On disk');

  const { node } = system.nodes[0];
  const real = node.pin.bind(node);
  vi.spyOn(node, 'pin').mockImplementation(async (request) => ({ ...(await real(request)), blocksOnDisk: 2 }));
  expect(await inspect()).toMatch(/Blocks +3 of 3 cached.*\n +On disk +2 blocks\n/);
});
