// The tests poison every buffer that is given back, so bytes that are sent after their end cannot be right.
import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { joined, MiB } from '../../lib/memory/bytes.ts';
import { giveBack, takeBuffer, withhold } from '../../lib/memory/recycling.ts';
import { sample } from '../rig/long.ts';
import { systemForTest } from '../rig/system.ts';

test('a buffer is used again once, and never after it was withheld', () => {
  const [given, withheld] = [takeBuffer(MiB).fill('a'), takeBuffer(MiB).fill('b')];
  // Whatever earlier tests have left idle.
  for (let i = 0; i < 16; i++) takeBuffer(MiB);
  withhold(withheld.subarray(10, 20));
  for (const buffer of [given, given, withheld]) giveBack(buffer);
  const next = [takeBuffer(MiB).buffer, takeBuffer(MiB).buffer];
  expect(next.map((memory) => memory === given.buffer)).toEqual([true, false]);
  expect(withheld.at(-1)).toBe('b'.charCodeAt(0));
});

const SHAPES = [
  ['a node', { nodes: 1 }],
  ['a lone server with a disk', { nodes: 0, disk: '64MiB' }],
  ['the Lambda handler with a cache of its own', { nodes: 0, mode: 'buffered' }],
  ['a lone server', { nodes: 0 }],
] as const;

describe.each(sample(SHAPES, 2))('with memory for two blocks, %s', (_, options) => {
  test('sends every reader its own bytes', async () => {
    const env = { CACHE_MAX_SIZE_BYTES: '2500KiB', CACHE_LOCAL_SIZE_BYTES: '0' };
    const system = await systemForTest({ ...options, env });
    const objects = [0, 1, 2, 3].map(() => ({ name: system.newName(), body: randomBytes(3 * MiB) }));
    for (const { name, body } of objects) await system.store.direct.put(name, body);
    const reads = [...objects, ...objects].map(async ({ name, body }) =>
      (await system.client.get(name)).body.equals(body),
    );
    expect(await Promise.all(reads)).not.toContain(false);
  });
});

test('a block that a caller in the same process has taken outlasts the loss of its object', async () => {
  const system = await systemForTest({ nodes: 1 });
  const [name, body] = [system.newName(), randomBytes(MiB)];
  await system.store.direct.put(name, body);
  await system.client.get(name);
  const [{ node }] = system.nodes;
  const { content, blockSize } = (await node.inspect({ name, versionId: '' })).entry.head;
  const { data } = await node.blocks({ name, versionId: '', content, blockSize, start: 0, end: MiB, action: 'send' });
  await system.client.delete(name);
  expect(joined(data).equals(body)).toBe(true);
});
