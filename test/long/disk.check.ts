import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { testWithLittleMemory } from '../disk/little-memory.ts';
import { LITTLE_MEMORY, putObjects, readAll } from '../disk/objects.ts';
import { digest } from '../rig/client.ts';
import { begin } from '../rig/made-up.ts';
import { systemForTest } from '../rig/system.ts';

describe('two nodes with a disk and little memory', () => testWithLittleMemory(2));

test('a slow hit is whole, although its object is overwritten and a diskful of others is read meanwhile', async () => {
  const system = await systemForTest({ nodes: 0, disk: '64MiB', env: LITTLE_MEMORY });
  const [name, body] = [system.newName('a-long-name-'.repeat(5)), randomBytes(24 * MiB)];
  await system.store.direct.put(name, body);
  await readAll(system.client, new Map([[name, body]]));
  const response = await begin(system.client, name);
  await system.client.put(name, 'new');
  await readAll(system.client, await putObjects(system, Array(16).fill(4 * MiB)));
  expect([response.headers['x-cache'], digest(Buffer.concat(await response.toArray()))]).toEqual(['HIT', digest(body)]);
}, 120_000);
