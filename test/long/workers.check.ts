import { expect, it, vi } from 'vitest';
import { scrape, serveForTest } from '../cli/processes.ts';
import type { RawClient } from '../rig/client.ts';
import { gate } from '../rig/store.ts';

const TWO = { WORKER_THREADS: '2' };
const MiB = 1 << 20;
const PATIENCE = { timeout: 15_000, interval: 50 };

/** New connections go to the workers in turn. */
const fresh = { unsignedHeaders: { connection: 'close' } };

async function expectCoherent(client: RawClient, bucket: string) {
  for (const [i, key] of [...'abcdefab'].entries()) {
    await client.put(`${bucket}/${key}`, `version ${i}`, fresh);
    const reads = [await client.get(`${bucket}/${key}`, fresh), await client.get(`${bucket}/${key}`, fresh)];
    expect(reads.map(({ cache, text }) => `${cache} ${text}`)).toEqual([`MISS version ${i}`, `HIT version ${i}`]);
  }
}

it('two workers are one cache with one budget, which outlives the death of either', async () => {
  const server = await serveForTest({ ...TWO, ADMIN_ADDR: '127.0.0.1:0', CACHE_MAX_SIZE_BYTES: '4MiB' });
  const { client, bucket, store, adminUrl } = server;
  const expectHits = (hits: number) =>
    vi.waitFor(async () => expect((await scrape(adminUrl)).s3_cache_cache_hit_total).toBe(hits), PATIENCE);
  await expectCoherent(client, bucket);
  await expectHits(8);

  const names = Array.from({ length: 24 }, (_, i) => `${bucket}/large-${i}`);
  await Promise.all(names.map((name) => store.direct.put(name, Buffer.alloc(MiB / 4)).then(() => client.get(name))));
  const { s3_cache_cache_size_bytes: size } = await scrape(adminUrl);
  expect(size).toBeGreaterThan(2 * MiB);
  expect(size).toBeLessThanOrEqual(4 * MiB);

  const [victim, survivor] = server.logs().find(({ workers }) => workers).workers;
  process.kill(victim, 'SIGKILL');
  await server.printed(/A worker died/);
  expect((await scrape(adminUrl)).s3_cache_cache_hit_total).toBe(8);
  const [, heir] = await server.printed(/"pid":(\d+),"msg":"A new worker serves/);
  // The other worker notices within a moment that its peer is back.
  await vi.waitFor(() => expectCoherent(client, bucket), PATIENCE);
  await vi.waitFor(async () => expect((await scrape(adminUrl)).s3_cache_cache_hit_total).toBeGreaterThan(15), PATIENCE);

  const release = gate();
  store.intercept('/slow', ({ pass }) => release.opened.then(() => pass()));
  const writes = [...'abcd'].map((key) => client.put(`${bucket}/slow-${key}`, key, fresh));
  await vi.waitUntil(() => store.requests('/slow').length === writes.length, PATIENCE);
  // As Ctrl-C does, this signals every process.
  for (const worker of [survivor, Number(heir)]) process.kill(worker, 'SIGINT');
  const stopped = server.stop('SIGINT');
  await vi.waitUntil(async () => (await fetch(`${adminUrl}/readyz`)).status === 503, PATIENCE);
  release.open();
  expect((await Promise.all(writes)).map(({ status }) => status)).toEqual([200, 200, 200, 200]);
  // The workers share the primary's output, so it ends only when the last of them has.
  expect(await stopped).toMatchObject({ status: 0, stderr: '' });
}, 60_000);

it('each object has the same worker at every start, whatever ports the workers get', async () => {
  const ownersInNewServer = async () => {
    const { client } = await serveForTest(TWO);
    const inspections = [...'abcdefghijklmnop'].map((key) =>
      client.get('_cache/inspect', { query: { name: `bucket/${key}` } }),
    );
    const reports = (await Promise.all(inspections)).map(({ text }) => JSON.parse(text));
    expect(reports.filter(({ bypass }) => bypass !== null)).toEqual([]);
    return reports.map(({ owner }) => owner.split('@127.0.0.1:'));
  };
  const [first, second] = [await ownersInNewServer(), await ownersInNewServer()];
  expect(second.map(([name]) => name)).toEqual(first.map(([name]) => name));
  expect(new Set(first.map(([name]) => name))).toEqual(new Set(['worker-0', 'worker-1']));
  expect(new Set([...first, ...second].map(([, port]) => port)).size).toBe(4);
});
