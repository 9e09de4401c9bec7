import { randomBytes } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { expect, vi } from 'vitest';
import { KiB } from '../../lib/memory/bytes.ts';
import { digest } from '../rig/client.ts';
import { type Interceptor, refuse } from '../rig/store.ts';
import { type SystemOptions, systemForTest } from '../rig/system.ts';

export const STALE = 's3-cache; hit; detail=stale-if-error';
export const throttling = refuse(503, 'SlowDown');

export async function withCachedObjects(options: SystemOptions) {
  const system = await systemForTest({ ...options, env: { CACHE_STALE_IF_ERROR_SECONDS: '60', ...options.env } });
  const objects = [10, 300 * KiB].map((size) => ({ name: system.newName(), body: randomBytes(size) }));
  for (const { name, body } of objects) await system.client.put(name, body).then(() => system.client.get(name));
  await system.warmPools();
  const readAll = async () => {
    const outcomes = [];
    for (const { name, body } of objects) {
      const answer = await system.client.get(name);
      if (answer.status === 200) expect(digest(answer.body)).toBe(digest(body));
      outcomes.push(answer.status === 200 ? answer.headers['cache-status'] : answer.status);
    }
    return outcomes;
  };
  /** Every request fails, those for the roster too. It resolves once no head can be trusted any more. */
  const breakStore = async (fault: Interceptor) => {
    const heal = system.store.intercept('/', fault);
    if (options.roster) await vi.waitUntil(() => system.nodes.every((node) => !node.isReady()), 10_000);
    else await setTimeout(Number(options.env?.CACHE_TTL_SECONDS ?? 0) * 1000);
    return heal;
  };
  const objectReads = () => objects.flatMap(({ name }) => system.store.requests(name)).length;
  return { ...system, objects, readAll, breakStore, objectReads };
}

export const SETUPS: [string, SystemOptions][] = [
  ['a fleet whose leases have lapsed', { nodes: 2, roster: true }],
  ['a lone server past the TTL', { nodes: 0, env: { CACHE_TTL_SECONDS: '0.3' } }],
  ['a node that revalidates', { nodes: 1, env: { CACHE_REVALIDATE: 'true' } }],
];
