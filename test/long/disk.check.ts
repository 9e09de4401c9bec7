import { randomBytes } from 'node:crypto';
import { describe, expect, test, vi } from 'vitest';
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
  // On a busy machine the disk would count as slow, and be skipped.
  const written = (mebibytes: number) =>
    vi.waitUntil(() => system.total('cache.disk_written_bytes') >= mebibytes * MiB, { timeout: 30_000, interval: 5 });
  await system.store.direct.put(name, body);
  for (let from = 0; from < 24; from += 8) {
    await system.client.get(name, { headers: { range: `bytes=${from * MiB}-${(from + 8) * MiB - 1}` } });
    await written(from + 8);
  }
  const response = await begin(system.client, name);
  await system.client.put(name, 'new');
  for (let others = 8; others <= 64; others += 8) {
    await readAll(system.client, await putObjects(system, [8 * MiB]));
    await written(24 + others);
  }
  expect([response.headers['x-cache'], digest(Buffer.concat(await response.toArray()))]).toEqual(['HIT', digest(body)]);
}, 120_000);
