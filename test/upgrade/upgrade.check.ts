// A fleet of each release is upgraded one process at a time, under the chaos test's clients.
import { execSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { freePort } from '../../lib/net/address.ts';
import { startWorkload } from '../chaos/workload.ts';
import { spawnNode, spawnServe } from '../rig/cli.ts';
import { digest, RawClient } from '../rig/client.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { startStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';

const RELEASES = [
  { version: '0.1.0', commit: '806d765', hasDisks: false, hasListings: false },
  { version: '0.2.0', commit: '5a7ea12', hasDisks: true, hasListings: true },
];
const LEASE_SECONDS = 2;
const SHARED_ENV = { ...CLIENT_ENV, FLEET_TOKEN: 'upgrade', CACHE_BLOCK_SIZE_BYTES: '64KiB' };

function tracked<Server extends { stop(signal: NodeJS.Signals): Promise<unknown> }>(server: Server) {
  onTestFinished(async () => void (await server.stop('SIGKILL')));
  return server;
}

/** What a node with a disk keeps through a restart. */
const placeWithDisk = async () => ({
  FLEET_LISTEN_ADDR: `127.0.0.1:${await freePort()}`,
  CACHE_DISK_DIR: temporaryFolder(),
  CACHE_DISK_SIZE_BYTES: '256MiB',
});

describe.each(RELEASES)('from $version', ({ commit, hasDisks, hasListings }) => {
  let released: string;

  beforeAll(() => {
    const folder = mkdtempSync(join(tmpdir(), 's3-cache-release-'));
    execSync(`git archive ${commit} | tar -x -C "${folder}"`);
    symlinkSync(resolve('node_modules'), join(folder, 'node_modules'));
    execSync('npm run --silent build', { cwd: folder });
    released = join(folder, 'dist/cli.js');
    return () => rmSync(folder, { recursive: true });
  });

  test.each([
    ['nodes', 'front ends'],
    ['front ends', 'nodes'],
  ] as const)('%s and then %s: no read is stale or fails, and hits go on', { timeout: 240_000 }, async (...order) => {
    const store = await startStore({ records: false });
    onTestFinished(() => store.close());
    const bucket = await store.createBucket();
    const env = {
      ...store.env,
      ...SHARED_ENV,
      // Past the tap, which shares this busy process and would hold up the reads of the roster.
      UPSTREAM_ENDPOINT: store.direct.url,
      FLEET_ROSTER: `s3://${await store.createBucket()}/roster.json`,
      FLEET_LEASE_SECONDS: String(LEASE_SECONDS),
      ...(hasListings && { CACHE_RULES: JSON.stringify([{ prefix: bucket, listSeconds: '1h' }]) }),
    };
    const releasedNode = async () => {
      const own = { ...env, ...(hasDisks && (await placeWithDisk())) };
      return { own, server: tracked(await spawnNode(own, released)) };
    };
    // One after the other, because a node of 0.1.0 exits if it loses a race for the roster on Ceph.
    const nodes = [await releasedNode(), await releasedNode()];
    const frontEnds = await Promise.all(
      [1, 2].map(async () => {
        const own = { ...env, LISTEN_ADDR: `127.0.0.1:${await freePort()}` };
        const server = tracked(await spawnServe(own, [], released));
        return { own, server, url: server.url, excuses: 0 };
      }),
    );
    const workload = await startWorkload(bucket, frontEnds, 4);

    async function runUntilItHits() {
      await setTimeout(1.5 * LEASE_SECONDS * 1000);
      const { hits, largeReads } = workload.seen;
      await expect.poll(() => workload.seen.hits, { timeout: 30_000 }).toBeGreaterThan(hits + 200);
      await expect.poll(() => workload.seen.largeReads, { timeout: 30_000 }).toBeGreaterThan(largeReads + 2);
    }
    const upgrade = {
      // A node with a disk restarts in its place. Any other leaves once its successor has joined.
      async nodes() {
        for (const { own, server } of nodes) {
          workload.fleet.troubles++;
          if (!hasDisks) tracked(await spawnNode(own));
          expect((await server.stop()).status).toBe(0);
          if (hasDisks) tracked(await spawnNode(own));
          await runUntilItHits();
          workload.fleet.troubles++;
        }
      },
      // No load balancer stands before them here, so the clients of one that restarts are excused.
      async 'front ends'() {
        for (const frontEnd of frontEnds) {
          frontEnd.excuses++;
          expect((await frontEnd.server.stop()).status).toBe(0);
          tracked(await spawnServe(frontEnd.own));
          frontEnd.excuses++;
          await runUntilItHits();
        }
      },
    };
    try {
      for (const part of order) await upgrade[part]();
    } finally {
      // Also after a failure, or the clients would go on and load the tests that follow.
      console.log(commit, order, await workload.stop());
    }

    const result = await workload.stop();
    expect(result).toMatchObject({ stale: 0, staleListings: 0, mixed: 0, hitsCut: 0, failedReads: 0, failedWrites: 0 });
    expect(result.writes).toBeGreaterThan(100);
    expect(result.listingHits > 0).toBe(hasListings);
  });

  test('a front end with FLEET_TLS says that such a node speaks none, and does not remove it', async () => {
    const store = await startStore();
    onTestFinished(() => store.close());
    const FLEET_ROSTER = `s3://${await store.createBucket()}/roster.json`;
    const env = { ...store.env, ...CLIENT_ENV, FLEET_ROSTER, FLEET_LEASE_SECONDS: '1', FLEET_TOKEN: 'long'.repeat(8) };
    tracked(await spawnNode(env, released));
    const frontEnd = tracked(await spawnServe({ ...env, FLEET_TLS: 'on' }));
    expect((await new RawClient(frontEnd.url).put(`${await store.createBucket()}/a`, 'text')).status).toBe(503);
    const { stdout } = await frontEnd.stop();
    expect([stdout.includes('The node speaks no TLS'), stdout.includes('Removing')]).toEqual([true, false]);
  });

  test.runIf(hasDisks)(
    "nodes serve what that release's nodes left on their disks, and fetch no byte again",
    { timeout: 120_000 },
    async () => {
      const store = await startStore();
      onTestFinished(() => store.close());
      const bucket = await store.createBucket();
      // Empty, inside the head, a few blocks, and stripes on both nodes.
      const sizes = [0, 1, ...Array(10).fill(20 * KiB), 200 * KiB, 200 * KiB, 4 * MiB, 12 * MiB + 1];
      const objects = new Map(sizes.map((size, i) => [`${bucket}/é ${i}`, randomBytes(size)]));
      for (const [name, body] of objects) await store.direct.put(name, body);
      const places = [await placeWithDisk(), await placeWithDisk()];
      const FLEET_NODES = places.map(({ FLEET_LISTEN_ADDR }) => FLEET_LISTEN_ADDR).join();
      const env = { ...store.env, ...SHARED_ENV, FLEET_NODES, UPSTREAM_HEDGE_RATIO: '0' };

      /** Starts a fleet, reads every object through it and stops it. Returns the methods that the store saw. */
      async function readThrough(cli?: string) {
        const before = store.requests(bucket).length;
        const nodes = await Promise.all(places.map((place) => spawnNode({ ...env, ...place }, cli).then(tracked)));
        const frontEnd = tracked(await spawnServe(env, [], cli));
        for (const [name, body] of objects)
          expect(digest((await new RawClient(frontEnd.url).get(name)).body), name).toBe(digest(body));
        for (const { status } of await Promise.all([frontEnd, ...nodes].map((it) => it.stop()))) expect(status).toBe(0);
        return store
          .requests(bucket)
          .slice(before)
          .map(({ method }) => method);
      }
      expect(await readThrough(released)).toContain('GET');
      expect(await readThrough()).toEqual(Array(objects.size).fill('HEAD'));
    },
  );
});
