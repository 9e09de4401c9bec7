import { expect, it } from 'vitest';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { type Environment, loadSettings } from '../../lib/settings/settings.ts';
import { PLAIN_READ } from '../rig/plain-read.ts';
import { nodeWith } from './node-with.ts';

function reloadable(env: Environment) {
  const world = nodeWith(env);
  const reload = (changes: Environment) => {
    Object.assign(world.settings, loadSettings({ ...env, ...changes }, 'node'));
    world.node.reload();
    return world.clock.advance(0);
  };
  return { ...world, reload };
}

it('shorter TTLs apply to the objects, 404s and listings that are cached, and the rest stays', async () => {
  const rules = (seconds: number) =>
    JSON.stringify([
      { prefix: 'b/rule', ttlSeconds: seconds, listSeconds: seconds },
      { prefix: 'b/kept', ttlSeconds: 900 },
    ]);
  const { put, read, node, reload, clock } = reloadable({ CACHE_NEGATIVE_TTL_SECONDS: '900', CACHE_RULES: rules(900) });
  for (const key of ['plain', 'rule', 'kept']) put(key);
  const listing = { ...PLAIN_READ, name: 'b/rule', query: 'prefix=rule', headers: {}, cachedOnly: false };
  const fetched = async () => [
    ...(await Promise.all(['plain', 'rule', 'missing', 'kept'].map(read))).map((it) => it.endsWith('miss')),
    Reflect.get(await node.list(listing), 'fetched'),
  ];
  await fetched();
  await reload({ CACHE_TTL_SECONDS: '70', CACHE_NEGATIVE_TTL_SECONDS: '60', CACHE_RULES: rules(60) });
  await clock.advance(59_000);
  expect(await fetched()).toEqual([false, false, false, false, false]);
  await clock.advance(2000);
  expect(await fetched()).toEqual([false, true, true, false, true]);
  await clock.advance(10_000);
  expect(await read('plain')).toBe('found miss');
});

it('remembering 404s and the idle time can be switched on', async () => {
  const { put, read, reload, clock } = reloadable({});
  put('idle');
  await read('idle');
  await reload({ CACHE_NEGATIVE_TTL_SECONDS: '60', CACHE_TTI_SECONDS: '10' });
  expect([await read('missing'), await read('missing')]).toEqual(['store-error miss', 'store-error hit']);
  await clock.advance(11_000);
  expect(await read('idle')).toBe('found miss');
});

it('the budget grows and shrinks, and a new limit applies to what is cached', async () => {
  const { put, read, reload, node, metrics } = reloadable({ CACHE_MAX_SIZE_BYTES: '1MiB' });
  const keys = ['a', 'b'].flatMap((team) => Array.from({ length: 30 }, (_, i) => `${team}/${i}`));
  for (const key of keys) put(key, 50 * KiB);
  await reload({ CACHE_MAX_SIZE_BYTES: '4MiB' });
  for (const key of keys) await read(key);
  expect(node.memory.objectCount).toBe(60);
  expect(metrics.snapshot().find(({ name }) => name === 'cache.bucket_size_bytes')?.value).toBeGreaterThan(3e6);

  await reload({ CACHE_MAX_SIZE_BYTES: '4MiB', CACHE_RULES: '[{"prefix":"b/a/","maxBytes":"530KiB"}]' });
  expect(node.memory.objectCount).toBe(40);
  await reload({ CACHE_MAX_SIZE_BYTES: '1MiB' });
  expect(node.memory.sizeBytes / MiB).toBeCloseTo(0.97, 1);
});
