// What a node does with the blocks that a front end has pinned, on a fake clock.
import { expect, test } from 'vitest';
import { type Found, PIN_LIFE_MS } from '../../lib/fleet/peer.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { nodeWith } from './node-with.ts';

const WHOLE = { start: 0, end: 256 * KiB };

async function pinnedHit() {
  const world = nodeWith({ CACHE_MAX_SIZE_BYTES: '4MiB', CACHE_BLOCK_SIZE_BYTES: '64KiB' });
  world.put('k', WHOLE.end);
  await world.read('k');
  const { content, blockSize } = ((await world.reply('k')) as Found).head;
  const pin = (terms = {}) =>
    world.node.pin({ name: 'b/k', content, blockSize, ...WHOLE, pinId: 'p', forHit: true, survey: false, ...terms });
  expect((await pin({ survey: true })).cached).toEqual([WHOLE]);
  return { ...world, pin, cached: async () => (await pin({ pinId: '' })).cached };
}

test('a hit whose pin has expired pins its blocks again, without taking the memory that misses need', async () => {
  const { node, clock, pin, cached, change } = await pinnedHit();
  await clock.advance(2 * PIN_LIFE_MS);
  expect(node.contents.inUse.pins).toBe(0);
  await pin();
  await change('k');
  expect([await cached(), node.memory.blocks.room.used]).toEqual([[WHOLE], 0]);
});

test.each([
  ['return to the cache when the hit ends', false],
  ['do not return if their object was written meanwhile', true],
])('blocks that are evicted during a hit %s', async (_, isWritten) => {
  const { node, pin, cached, change } = await pinnedHit();
  for (const bytes of [0, 4 * MiB]) node.memory.resize(bytes);
  expect(node.contents.inUse.bytes).toBe(WHOLE.end);
  if (isWritten) await change('k');
  await pin({ end: 0 });
  expect(await cached()).toEqual(isWritten ? [] : [WHOLE]);
});
