// A response that has begun is finished with the old content wherever the cache or the store still has it.

import { randomBytes } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { describe, expect, test } from 'vitest';
import { writeBody } from '../../lib/http/message.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { digest } from '../rig/client.ts';
import { sample } from '../rig/long.ts';
import { download, madeUp } from '../rig/made-up.ts';
import { needs } from '../rig/stores.ts';
import { type System, systemForTest, useSystem } from '../rig/system.ts';

const SMALL_BLOCKS = { CACHE_BLOCK_SIZE_BYTES: '64KiB', CACHE_LOCAL_SIZE_BYTES: '0', CACHE_PREFETCH: 'false' };
const LARGE = randomBytes(9 * MiB);

/** A response of which no byte has been taken yet, since there is no socket to buffer any. */
async function paused({ client, gateway }: System, name: string) {
  const { path, headers } = await client.sign('GET', name);
  const response = await gateway.handle({ method: 'GET', path, query: '', headers });
  return async () => {
    const chunks: Buffer[] = [];
    const write = async (chunk) => void chunks.push(...(chunk.parts ?? [chunk]));
    return writeBody(response.body, write).then(
      () => digest(Buffer.concat(chunks)),
      () => 'cut',
    );
  };
}

describe.each(
  sample([
    { shape: 'three nodes', nodes: 3 },
    { shape: 'a lone server', nodes: 0 },
  ]),
)('through $shape', ({ nodes }) => {
  const system = useSystem({ nodes, listed: true, env: SMALL_BLOCKS });

  test.for([
    ['all but its first block is cached', `bytes=${64 * KiB}-`],
    ['all but its last block is cached', `bytes=0-${LARGE.length - 64 * KiB - 1}`],
    ['it is a cold GET with no range', undefined],
  ])('an overwrite does not cut a miss if %s', async ([, range], { skip }) => {
    needs({ skip }, 'writes during a read');
    const name = system.newName();
    await system.store.direct.put(name, LARGE);
    if (range) await system.client.get(name, { headers: { range } });
    const rest = await paused(system, name);
    await system.client.put(name, 'new');
    expect(await rest()).toBe(digest(LARGE));
  });

  test.for([false, true])(
    'a miss of 800 KB is not cut, and is one request for each node at most (metadata cached: %s)',
    async (isKnown, { skip }) => {
      needs({ skip }, 'writes during a read');
      const [name, body] = [system.newName(), LARGE.subarray(0, 800_000)];
      await system.store.direct.put(name, body);
      if (isKnown) await system.client.head(name);
      const rest = await paused(system, name);
      await system.client.put(name, 'new');
      expect(await rest()).toBe(digest(body));
      expect(system.store.requests(`GET /${name}`).length).toBeLessThanOrEqual(isKnown && nodes > 0 ? 2 : 1);
    },
  );

  test('a cold range is one request wherever it lies, and its node has it afterwards', async () => {
    const objects = Array.from({ length: 6 }, () => madeUp(system, 100 * MiB));
    const held = () => system.nodes.reduce((sum, { node }) => sum + node.memory.sizeBytes, 0);
    const [options, before] = [{ headers: { range: `bytes=${50 * MiB + 10}-${51 * MiB - 10}` } }, held()];
    for (const object of objects) {
      const outcomes = [
        await download(system.client, object.name, options),
        await download(system.client, object.name, options),
      ];
      expect([outcomes, object.requests().length, object.sent]).toEqual([['MISS', 'HIT'], 1, MiB]);
    }
    expect(held() - before).toBeLessThan(1.1 * objects.length * MiB);
  });
});

test('in a versioned bucket, a download outlasts the loss of its node, a reset and an overwrite', async ({ skip }) => {
  const system = await systemForTest({ nodes: 1, env: SMALL_BLOCKS });
  const { store, client } = system;
  needs({ skip }, 'writes during a read', 'versioning');
  const name = `${await store.createBucket({ versioned: true })}/object`;
  await store.direct.put(name, LARGE);
  await client.head(name);
  const rest = await paused(system, name);
  await system.nodes[0].close();
  const heal = store.intercept(`GET /${name}`, async ({ ask, outgoing }) => {
    heal();
    const response = await ask();
    const begun = await firstChunkOf(response);
    await store.direct.put(name, 'new');
    outgoing.writeHead(response.statusCode as number, response.headers).write(begun, () => outgoing.socket?.end());
  });
  expect(await rest()).toBe(digest(LARGE));
});

test('a slow hit from the disk is whole though it is overwritten and the disk is filled with others', async () => {
  const env = { ...SMALL_BLOCKS, CACHE_MAX_SIZE_BYTES: '1MiB' };
  const system = await systemForTest({ nodes: 0, disk: '16MiB', env });
  const [name, body] = [system.newName(), LARGE.subarray(0, 6 * MiB)];
  await system.store.direct.put(name, body);
  await system.client.get(name);
  const rest = await paused(system, name);
  await system.client.put(name, 'new');
  await download(system.client, madeUp(system, 20 * MiB).name);
  expect(await rest()).toBe(digest(body));
});

async function firstChunkOf(response: IncomingMessage) {
  for await (const chunk of response) return chunk as Buffer;
}
