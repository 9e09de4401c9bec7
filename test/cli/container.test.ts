import { expect, onTestFinished, test } from 'vitest';
import { fitToContainer } from '../../cli/servers/container.ts';
import { GiB, KiB, MiB } from '../../lib/memory/bytes.ts';
import { residentBytes } from '../../lib/memory/plan.ts';
import { type Environment, loadSettings } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { spawnServe } from '../rig/cli.ts';
import { RawClient } from '../rig/client.ts';
import { systemForTest } from '../rig/system.ts';

const fit = (limit: number, env: Environment = {}) =>
  fitToContainer(loadSettings(env, 'node'), createLog('silent'), limit);

test.each([0, 2 ** 64, 2 * GiB])('a limit of %d bytes leaves the default budget alone', (limit) => {
  expect(fit(limit)).toEqual(loadSettings({}, 'node'));
});

test('a smaller container lowers the budget, and never raises one that was given', () => {
  const budget = fit(400 * MiB).CACHE_MAX_SIZE_BYTES;
  expect([budget > 64 * MiB, residentBytes(budget) <= 360 * MiB]).toEqual([true, true]);
  expect(fit(400 * MiB, { CACHE_MAX_SIZE_BYTES: '4GiB' }).CACHE_MAX_SIZE_BYTES).toBe(budget);
  expect(fit(400 * MiB, { CACHE_MAX_SIZE_BYTES: '10MiB' }).CACHE_MAX_SIZE_BYTES).toBe(10 * MiB);
});

test('workers share the container, and there are no more of them than fit', () => {
  const two = fit(400 * MiB, { WORKER_THREADS: '2' });
  expect(two.WORKER_THREADS).toBe(2);
  expect(two.CACHE_MAX_SIZE_BYTES).toBeLessThan(fit(400 * MiB).CACHE_MAX_SIZE_BYTES / 2);
  expect(fit(400 * MiB, { WORKER_THREADS: '16' })).toEqual(two);
});

test("small objects with much metadata are evicted before they fill V8's heap", async () => {
  const { env, store, bucket } = await systemForTest({ nodes: 0 });
  const headers = { etag: '"e"', 'content-length': 1, 'x-amz-meta-text': 'x'.repeat(64 * KiB) };
  store.intercept(bucket, ({ outgoing }) => outgoing.writeHead(200, headers).end('x'));
  const server = await spawnServe({ ...env, NODE_OPTIONS: '--max-old-space-size=64' });
  onTestFinished(() => void server.stop('SIGKILL'));
  const client = new RawClient(server.url);
  // The answer to a condition that holds has no metadata, which would be too long for the test's client.
  const read = (i: number) => client.get(`${bucket}/${i}`, { headers: { 'if-none-match': '"e"' } });
  for (let i = 0; i < 1500; i += 10) await Promise.all(Array.from({ length: 10 }, (_, j) => read(i + j)));
  const { stats } = JSON.parse((await client.get('_cache/stats')).text).nodes[0];
  expect([stats.objects > 100, Object.keys(stats.evictionLimits)]).toEqual([true, ['heap']]);
});
