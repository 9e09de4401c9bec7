import { randomBytes } from 'node:crypto';
import { describe, expect, test, vi } from 'vitest';
import { KiB } from '../../lib/memory/bytes.ts';
import { ENTRY_POINTS, systemForTest, useSystem } from '../rig/system.ts';

test('with CACHE_ENABLED=false every read goes to the store, and writes still invalidate for other front ends', async () => {
  const system = await systemForTest();
  const { client } = await system.addFrontEnd({ CACHE_ENABLED: 'false' });
  const name = system.newName();
  await client.put(name, 'old');
  for (let i = 0; i < 2; i++) expect(await client.get(name)).toMatchObject({ cache: 'BYPASS', text: 'old' });
  expect(system.store.requests(`GET /${name}`)).toHaveLength(2);
  await system.client.get(name);
  await client.put(name, 'new');
  expect((await system.client.get(name)).text).toBe('new');
});

describe.each(ENTRY_POINTS)('a dry run through $entry', ({ mode }) => {
  const system = useSystem({ mode, env: { CACHE_DRYRUN: 'true' } });
  const mismatchesOf = (name: string) =>
    system.logs.filter(({ level, bucket, key }) => level === 'warn' && `${bucket}/${key}` === name);

  test.each([100, 300 * KiB])(
    'answers from the store, fills the cache, and finds nothing wrong with %i bytes',
    async (size) => {
      const [name, body] = [system.newName(), randomBytes(size)];
      const { etag } = (await system.client.put(name, body, { headers: { 'x-amz-meta-a': 'b' } })).headers;
      const hitsBefore = system.total('cache.hit');
      for (let i = 0; i < 2; i++) {
        const answer = await system.client.get(name);
        expect([answer.cache, answer.body.equals(body)]).toEqual(['BYPASS', true]);
      }
      await system.client.head(name);
      await system.client.get(name, { headers: { range: 'bytes=5-50' } });
      await system.client.get(name, { headers: { 'if-none-match': etag as string } });
      await vi.waitFor(() => expect(system.total('cache.hit') - hitsBefore).toBe(4));
      expect([system.total('cache.mismatch'), system.store.requests(name).length]).toEqual([0, 7]);
    },
  );

  test('counts and names a hit whose bytes differ', async () => {
    const name = system.newName();
    await system.client.put(name, 'old bytes');
    await system.client.get(name);
    await system.store.direct.put(name, 'new bytes');
    expect((await system.client.get(name, { headers: { range: 'bytes=0-2' } })).text).toBe('new');
    await vi.waitFor(() =>
      expect(mismatchesOf(name)).toMatchObject([
        { range: 'bytes=0-2', versionId: null, differences: expect.arrayContaining(['etag', 'body']) },
      ]),
    );
    expect(system.total('cache.mismatch')).toBe(1);
  });

  test('counts a hit whose headers alone differ', async () => {
    const name = system.newName();
    await system.client.put(name, 'same', { headers: { 'x-amz-meta-state': 'old' } });
    await system.client.get(name);
    await system.store.direct.put(name, 'same', { headers: { 'x-amz-meta-state': 'new' } });
    await system.client.get(name);
    await vi.waitFor(() => expect(mismatchesOf(name)[0]?.differences).toContain('x-amz-meta-state'));
  });

  test('does not blame the cache for a write that came between its two looks', async () => {
    const name = system.newName();
    await system.client.put(name, 'old');
    await system.client.get(name);
    const restore = system.store.intercept(`GET /${name}`, async ({ pass }) => {
      restore();
      await system.client.put(name, 'new');
      await pass();
    });
    expect((await system.client.get(name)).text).toBe('new');
    await system.client.put(name, 'a later request, so that the comparison has ended');
    expect(mismatchesOf(name)).toEqual([]);
  });
});
