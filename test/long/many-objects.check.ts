import { expect, onTestFinished, test } from 'vitest';
import { KiB } from '../../lib/memory/bytes.ts';
import { nodeWith } from '../fleet/node-with.ts';
import { spawnServe } from '../rig/cli.ts';
import { RawClient } from '../rig/client.ts';
import { systemForTest } from '../rig/system.ts';

test('with no settings, 16,000 small objects all stay', async () => {
  const { put, reply, asked } = nodeWith({});
  for (let i = 0; i < 16_000; i++) put(`k${i}`, 4 * KiB);
  for (let i = 0; i < 32_000; i++) await reply(`k${i % 16_000}`);
  expect(asked).toHaveLength(16_000);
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
