// Objects that are larger than every buffer on their way, and change while they are read.

import { randomBytes } from 'node:crypto';
import { describe, expect, test, vi } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { digest } from '../rig/client.ts';
import { begin } from '../rig/made-up.ts';
import { needs } from '../rig/stores.ts';
import { systemForTest, useSystem } from '../rig/system.ts';
import { cachedBytes, SHAPES } from './large-reads.ts';

describe.each(SHAPES)('through $shape', ({ nodes, env }) => {
  const system = useSystem({ nodes, env });

  test.each(['PUT', 'DELETE'])('a %s does not cut a response that began as a hit', async (method) => {
    const [name, body] = [system.newName(), randomBytes(32 * MiB)];
    await system.store.direct.put(name, body);
    await system.client.get(name);
    // The first front end may have copies, and this one has none yet.
    const { client } = nodes > 0 ? await system.addFrontEnd() : system;
    const responses = [await begin(client, name), await begin(system.client, name)];
    await system.client.send(method, name, { body: method === 'PUT' ? 'new' : undefined });
    expect((await client.get(name)).text).toMatch(method === 'PUT' ? /^new$/ : /NoSuchKey/);
    for (const response of responses) {
      const received = digest(Buffer.concat(await response.toArray()));
      expect([response.headers['x-cache'], received]).toEqual(['HIT', digest(body)]);
    }
  });
});

test('a lone server fetches a plain GET with one request, which an overwrite does not cut', async ({ skip }) => {
  const { client, store, newName } = await systemForTest({ nodes: 0, env: { CACHE_PREFETCH: 'false' } });
  needs({ skip }, 'writes during a read');
  const [name, body] = [newName(), randomBytes(48 * MiB)];
  await store.direct.put(name, body);
  const response = await begin(client, name);
  await client.put(name, 'new');
  expect(digest(Buffer.concat(await response.toArray()))).toBe(digest(body));
  expect(store.requests(`GET /${name}`)).toHaveLength(1);
});

test("a delete frees an object's blocks on every node", async () => {
  const system = await systemForTest({ roster: true, env: { CACHE_BLOCK_SIZE_BYTES: '64KiB' } });
  const name = system.newName();
  await system.client.put(name, randomBytes(16 * MiB));
  await system.client.get(name);
  expect(system.nodes.filter(({ node }) => node.memory.sizeBytes > 0)).toHaveLength(3);
  await system.client.delete(name);
  await vi.waitFor(async () => expect(await cachedBytes(system)).toBe(0), 5000);
});
