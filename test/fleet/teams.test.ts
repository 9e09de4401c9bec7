// Several teams on one cache: limits, reserves, and who uses it.
import { describe, expect, it, vi } from 'vitest';
import { Ledger } from '../../lib/fleet/usage.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { renderPrometheus } from '../../lib/telemetry/prometheus.ts';
import { operate, operateJson } from '../operating/in-process.ts';
import { keyEnv } from '../operating/operate.ts';
import { exchange } from '../rig/client.ts';
import { sample } from '../rig/long.ts';
import { serverOnFakeClock } from '../rig/on-fake-clock.ts';
import { systemForTest } from '../rig/system.ts';

const rules = (...list: object[]) => JSON.stringify(list);

describe('beside a scan that reads each block twice', () => {
  async function outcome(...list: object[]) {
    const env = { CACHE_MAX_SIZE_BYTES: '4MiB', CACHE_BLOCK_SIZE_BYTES: '64KiB', CACHE_RULES: rules(...list) };
    const { get, clock, node } = serverOnFakeClock(env);
    const hitRatio = async (keys: string[]) => {
      let hits = 0;
      for (const key of keys) if ((await clock.run(get(key))) === 'HIT') hits++;
      return hits / keys.length;
    };
    const hot = Array.from({ length: 40 }, (_, i) => `hot/${i}-${60 * KiB}`);
    await hitRatio(hot);
    const scanned = Array.from({ length: 60 }, (_, i) => `scan/logs/${i}-${192 * KiB}`);
    const repeats = 2 * (await hitRatio(scanned.flatMap((key) => [key, key])));
    const held = node.memory.holdings.memoryBytes;
    return { repeats, held, limits: Object.keys(node.memory.evictionLimits), hot: await hitRatio(hot) };
  }

  it('what was loaded once is lost with no rule', async () => expect((await outcome()).hot).toBeLessThan(0.5));

  it('a reserve keeps it', async () => {
    const { hot, repeats } = await outcome({ prefix: 'b/hot/', reservedBytes: '2.75MiB' });
    expect(hot).toBe(1);
    expect(repeats).toBeGreaterThan(0.9);
  });

  it('a limit keeps it, and holds for a longer rule that has no sizes', async () => {
    const found = await outcome({ prefix: 'b/scan/', maxBytes: '1MiB' }, { prefix: 'b/scan/logs/', ttlSeconds: 60 });
    expect(found).toMatchObject({ hot: 1, limits: ['rule'] });
    expect(found.repeats).toBeGreaterThan(0.9);
    expect(found.held.get('b/scan/logs/')).toBeLessThanOrEqual(MiB);
  });
});

it("a front end's copies follow the nodes' rules, which it was not given", async () => {
  const system = await systemForTest({ nodes: 1, env: { CACHE_MAX_SIZE_BYTES: '64MiB' } });
  const { bucket, store, nodes } = system;
  const { client } = await system.addFrontEnd({ CACHE_LOCAL_SIZE_BYTES: '512KiB' });
  const read = vi.spyOn(nodes[0].node, 'read');
  const [hot, scanned] = [6, 24].map((length) => Array.from({ length }, (_, i) => `${bucket}/${length}/${i}`));
  await Promise.all([...hot, ...scanned].map((name) => store.direct.put(name, Buffer.alloc(40 * KiB))));
  async function hotCopiesLost() {
    for (const name of [...hot, ...scanned.flatMap((name) => [name, name])]) await client.get(name);
    read.mockClear();
    for (const name of hot) await client.get(name);
    return read.mock.calls.filter(([{ knownStamp }]) => !knownStamp).length;
  }
  expect(await hotCopiesLost()).toBeGreaterThan(0);
  nodes[0].settings.CACHE_RULES = [{ prefix: `${bucket}/6/`, reservedBytes: 40 * MiB }];
  nodes[0].reload();
  expect(await hotCopiesLost()).toBe(0);
});

const SHAPES = [
  { shape: 'a fleet behind a Lambda', nodes: 2, mode: 'stream' as const },
  { shape: 'a lone server', nodes: 0 },
];

it.each(sample(SHAPES))('$shape counts usage by bucket, rule and access key', async ({ nodes, mode }) => {
  const prefix = 'team-a/a "b"/';
  const team = { accessKeyId: 'team', secretAccessKey: 'secret', access: 'admin', prefixes: ['team-a/'] };
  const env = { CACHE_RULES: rules({ prefix }), CLIENT_KEYS: JSON.stringify([team]), PUBLIC_PREFIXES: 'team-b/' };
  const system = await systemForTest({ nodes, mode, env, disk: '16MiB' });
  const { client, store, url } = system;
  for (const name of ['team-a', 'team-b']) await store.createBucket({ name });
  const [small, large] = [`${prefix}small`, 'team-b/large'];
  await Promise.all([store.direct.put(small, 'hello'), store.direct.put(large, Buffer.alloc(100_000))]);
  for (let i = 0; i < 4; i++) await client.as(team).get(small);
  await client.as(team).get(small, { headers: { 'cache-control': 'no-store' } });
  await client.get(large);
  await exchange(url, 'GET', `/${large}`);

  const ofTeam = { reads: 5, hits: 3, misses: 1, bypasses: 1, hitRatio: 0.75, bytesFromCache: 15, bytesFromStore: 10 };
  const usage = async (key?: typeof team) => (await operateJson(system, ['stats'], keyEnv(key))).json.usage;
  await expect.poll(usage).toMatchObject({
    buckets: [
      { name: 'team-a', ...ofTeam },
      { name: 'team-b', reads: 2, hits: 1, bytesFromCache: 100_000 },
    ],
    rules: [{ name: prefix, ...ofTeam }],
    accessKeys: expect.arrayContaining([
      expect.objectContaining({ name: 'team', ...ofTeam }),
      expect.objectContaining({ name: 'client', misses: 1 }),
      expect.objectContaining({ name: '(anonymous)', hits: 1 }),
    ]),
  });
  const [{ memoryBytes: ofSmall }, { memoryBytes, diskBytes }] = (await usage()).buckets;
  expect([ofSmall, memoryBytes, diskBytes].map((bytes) => Math.floor(bytes / 10_000))).toEqual([0, 10, 10]);
  expect(await usage(team)).toMatchObject({
    buckets: [{ name: 'team-a' }],
    rules: [{ name: prefix, memoryBytes: ofSmall }],
    accessKeys: [{ name: 'team' }],
  });
  expect((await operate(system, ['stats'])).stdout).toMatch(/^Access key +Reads.*\nteam +5 +60\.0% +3 +15 B$/m);

  const samples = [system, ...system.nodes].flatMap(({ context }) => context.metrics.snapshot());
  expect(renderPrometheus(samples).split('\n')).toEqual(
    expect.arrayContaining([
      's3_cache_cache_rule_reads_total{rule="team-a/a \\"b\\"/",outcome="hit"} 3',
      's3_cache_cache_bucket_read_bytes_total{bucket="team-b",source="cache"} 100000',
      `s3_cache_cache_bucket_size_bytes{bucket="team-b",tier="memory"} ${memoryBytes}`,
    ]),
  );
});

it('made-up buckets neither grow the labels nor crowd out a real one', () => {
  const ledger = new Ledger({ buckets: 4, rules: 4, accessKeys: 4 });
  const count = (bucket: string, counts: object) =>
    ledger.count(counts, { name: '', bucket, accessKey: 'k' }, undefined);
  for (let i = 0; i < 100; i++) count(`made-up-${i}`, { misses: 1 });
  count('real', { hits: 1 });
  const rows = ledger.usage.buckets.map(({ name, hits, misses }) => `${name} ${hits + misses}`);
  expect(rows).toEqual(['made-up-0 1', 'made-up-1 1', '(other) 98', 'real 1']);
});
