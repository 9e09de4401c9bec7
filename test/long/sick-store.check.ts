// Outages that have to last for a while.
import { describe, expect, test, vi } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { FROM_START } from '../e2e/large-reads.ts';
import { begin, finish, madeUp } from '../rig/made-up.ts';
import { type Interceptor, refuse, resetting } from '../rig/store.ts';
import { useSystem } from '../rig/system.ts';
import { SETUPS, STALE, withCachedObjects } from '../s3/stale-if-error.ts';

describe.each([0, 1])('with %i nodes', (nodes) => {
  const system = useSystem({ nodes, env: { CACHE_BLOCK_SIZE_BYTES: '256KiB', MAX_REQUESTS: '64' } });

  test.each([
    ['says 503', refuse(503, 'SlowDown')],
    ['resets', resetting],
    [
      'breaks its bodies off',
      (({ outgoing }) => {
        const write = outgoing.write.bind(outgoing);
        outgoing.write = ((chunk: Buffer) =>
          write(chunk.subarray(0, 1000), () => outgoing.destroy()) && false) as never;
        return 'go on';
      }) as Interceptor,
    ],
  ])('a download is whole though the store %s for 0.7 s in the middle of it', async (_, fault) => {
    const object = madeUp(system, 32 * MiB);
    const response = await begin(system.client, object.name, FROM_START);
    const [before, until] = [object.requests().length, Date.now() + 700];
    let failed = 0;
    system.store.intercept(object.name, (request) => {
      if (Date.now() > until && failed > 0) return object.answer(request);
      failed++;
      return fault(request) === 'go on' ? object.answer(request) : undefined;
    });
    expect(await finish(response)).toBe('MISS');
    expect([failed > 0, object.requests().length - before < 60]).toEqual([true, true]);
    expect(system.total('cache.cut_response')).toBe(0);
  });
});

test.each(SETUPS)('%s waits for a silent store once, and notices when it is back', async (_, options) => {
  const env = { ...options.env, UPSTREAM_TIMEOUT_SECONDS: '1' };
  const { readAll, breakStore, objectReads } = await withCachedObjects({ ...options, env });
  const heal = await breakStore(() => {});
  const [before, began] = [objectReads(), Date.now()];
  for (let i = 0; i < 20; i++) expect(await readAll()).toEqual([STALE, STALE]);
  // The first read, and then one a second.
  expect(objectReads() - before).toBeLessThanOrEqual(Math.min(10, 2 + (Date.now() - began) / 1000));
  heal();
  await vi.waitFor(async () => expect(await readAll()).not.toContain(STALE), 10_000);
});
