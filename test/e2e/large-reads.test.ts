import { randomBytes } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { writeBody } from '../../lib/http/message.ts';
import { ByteBudget } from '../../lib/memory/byte-budget.ts';
import { GiB, MiB } from '../../lib/memory/bytes.ts';
import { digest } from '../rig/client.ts';
import { begin, download, madeUp } from '../rig/made-up.ts';
import { systemForTest, useSystem } from '../rig/system.ts';
import { FROM_START, SHAPES } from './large-reads.ts';

describe.each(SHAPES)('through $shape', ({ nodes, env }) => {
  const system = useSystem({ nodes, env });

  test('a reader who asks for all of 500 MiB and leaves costs at most 16 MiB', async () => {
    const object = madeUp(system, 500 * MiB);
    const response = await begin(system.client, object.name, FROM_START);
    await setTimeout(200);
    response.destroy();
    await system.idle();
    expect(object.sent).toBeLessThanOrEqual(16 * MiB);
  });

  test('neither a read nor an inspection of 1 TiB asks a node about each stripe', async () => {
    const { name } = madeUp(system, 1024 * GiB);
    const spies = system.nodes.flatMap(({ node }) => [vi.spyOn(node, 'blocks'), vi.spyOn(node, 'pin')]);
    (await begin(system.client, name, FROM_START)).destroy();
    await download(system.client, name, { headers: { range: `bytes=${512 * GiB}-${512 * GiB + 2 * MiB - 1}` } });
    await system.idle();
    const report = JSON.parse((await system.client.get('_cache/inspect', { query: { name } })).text);
    // The range's two blocks, and as much of two stripes as had arrived when the first reader's fetch was cancelled.
    const isFew = expect.toSatisfy((count: number) => count >= 2 && count <= 18);
    expect([report.blocks, report.cachedBlocks]).toEqual([1024 * 1024, isFew]);
    expect(spies.flatMap((spy) => spy.mock.calls as unknown[]).length).toBeLessThan(100);
  });
});

test('nodes that know no pins still serve and count large objects', async () => {
  const system = await systemForTest({ env: { CACHE_LOCAL_SIZE_BYTES: '0' } });
  for (const address of system.view.current?.nodes ?? [])
    vi.spyOn(system.view.peers.get(address), 'pin').mockResolvedValue(undefined);
  const { name } = madeUp(system, 20 * MiB);
  expect([await download(system.client, name), await download(system.client, name)]).toEqual(['MISS', 'HIT']);
  expect(JSON.parse((await system.client.get('_cache/inspect', { query: { name } })).text).cachedBlocks).toBe(20);
});

test('a hit within one block is whole though it comes in small pieces and is overwritten between them', async () => {
  const system = await systemForTest({ nodes: 1, env: { CACHE_LOCAL_SIZE_BYTES: '0' } });
  const [name, body] = [system.newName(), randomBytes(MiB)];
  await system.client.put(name, body).then(() => system.client.get(name));
  const noRoom = vi.spyOn(ByteBudget.prototype, 'spare', 'get').mockReturnValue(0);
  const noReserve = vi.spyOn(ByteBudget.prototype, 'tryTake').mockReturnValue(false);
  const { path, headers } = await system.client.sign('GET', name);
  const response = await system.gateway.handle({ method: 'GET', path, query: '', headers });
  await system.client.put(name, 'new');
  const chunks: Buffer[] = [];
  await writeBody(response.body, async (chunk) => void chunks.push(chunk));
  for (const spy of [noRoom, noReserve]) spy.mockRestore();
  expect([response.headers['x-cache'], chunks.length, digest(Buffer.concat(chunks))]).toEqual([
    'HIT',
    16,
    digest(body),
  ]);
});
