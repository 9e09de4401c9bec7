// A fleet of the last release is upgraded one process at a time, under the chaos test's clients.
import { execSync } from 'node:child_process';
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../lib/net/address.ts';
import { startWorkload } from '../chaos/workload.ts';
import { spawnNode, spawnServe } from '../rig/cli.ts';
import { startStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';

const RELEASE = '806d765';
const LEASE_SECONDS = 2;

let released: string;

beforeAll(() => {
  const folder = mkdtempSync(join(tmpdir(), 's3-cache-release-'));
  execSync(`git archive ${RELEASE} | tar -x -C "${folder}"`);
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
  const env = {
    ...store.env,
    ...CLIENT_ENV,
    // Past the tap, which shares this busy process and would hold up the reads of the roster.
    UPSTREAM_ENDPOINT: store.direct.url,
    FLEET_ROSTER: `s3://${await store.createBucket()}/roster.json`,
    FLEET_LEASE_SECONDS: String(LEASE_SECONDS),
    FLEET_TOKEN: 'upgrade',
    CACHE_BLOCK_SIZE_BYTES: '64KiB',
  };
  const tracked = <Server extends { stop(signal: NodeJS.Signals): unknown }>(server: Server) => {
    onTestFinished(() => void server.stop('SIGKILL'));
    return server;
  };
  // One after the other, because a node of that release exits if it loses a race for the roster on Ceph.
  const nodes = [tracked(await spawnNode(env, released)), tracked(await spawnNode(env, released))];
  const frontEnds = await Promise.all(
    [1, 2].map(async () => {
      const own = { ...env, LISTEN_ADDR: `127.0.0.1:${await freePort()}` };
      const server = tracked(await spawnServe(own, [], released));
      return { own, server, url: server.url, excuses: 0 };
    }),
  );
  const workload = await startWorkload(await store.createBucket(), frontEnds, 4);

  async function runUntilItHits() {
    await setTimeout(1.5 * LEASE_SECONDS * 1000);
    const { hits, largeReads } = workload.seen;
    await expect.poll(() => workload.seen.hits, { timeout: 30_000 }).toBeGreaterThan(hits + 200);
    await expect.poll(() => workload.seen.largeReads, { timeout: 30_000 }).toBeGreaterThan(largeReads + 2);
  }
  const upgrade = {
    async nodes() {
      for (const old of nodes) {
        workload.fleet.troubles++;
        tracked(await spawnNode(env));
        expect((await old.stop()).status).toBe(0);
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
  for (const part of order) await upgrade[part]();

  const result = await workload.stop();
  console.log(order, result);
  expect(result).toMatchObject({ stale: 0, staleListings: 0, mixed: 0, hitsCut: 0, failedReads: 0, failedWrites: 0 });
  expect(result.writes).toBeGreaterThan(100);
});
