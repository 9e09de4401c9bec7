// Real processes in front of a real store, while things break. It goes through the accidents until it has made
// CHAOS_READS reads or run for CHAOS_MINUTES, and at least once.

import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../lib/net/address.ts';
import { spawnNode, spawnServe } from '../rig/cli.ts';
import { RawClient } from '../rig/client.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { startStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';
import { detour, startLink } from './link.ts';
import { startWorkload } from './workload.ts';

const READS = Number(process.env.CHAOS_READS ?? 10_000_000);
const LEASE_SECONDS = Number(process.env.CHAOS_LEASE_SECONDS ?? 3);
const MAX_MINUTES = Number(process.env.CHAOS_MINUTES ?? 30);

const leases = (count: number) => setTimeout(count * LEASE_SECONDS * 1000);

test('no read is stale, mixed or failed while nodes and front ends are killed, frozen, cut off and scaled', {
  timeout: (MAX_MINUTES + 5) * 60_000,
}, async () => {
  const disks = temporaryFolder();
  const store = await startStore({ records: false });
  const upstream = await startLink(Number(new URL(store.env.UPSTREAM_ENDPOINT).port));
  const bucket = await store.createBucket();
  const env = {
    ...store.env,
    ...CLIENT_ENV,
    UPSTREAM_ENDPOINT: `http://127.0.0.1:${upstream.port}`,
    FLEET_ROSTER: `s3://${await store.createBucket()}/roster.json`,
    FLEET_LEASE_SECONDS: String(LEASE_SECONDS),
    FLEET_TOKEN: 'chaos',
    CACHE_BLOCK_SIZE_BYTES: '64KiB',
    CACHE_RULES: JSON.stringify([{ prefix: bucket, listSeconds: '1h' }]),
  };
  const started: { stop(signal: NodeJS.Signals): unknown; output: { stdout: string; stderr: string } }[] = [];
  const tracked = <Child extends (typeof started)[number]>(child: Child) => {
    started.push(child);
    return child;
  };
  onTestFinished(async () => {
    await Promise.all(started.map((child) => child.stop('SIGKILL')));
    for (const part of [upstream, partition, store]) await part.close();
  });

  // All nodes but one have a disk and little memory, and each starts on the files that an earlier one has left.
  const startNode = async (disk?: string, address = '127.0.0.1:0') => {
    const storage = disk && {
      CACHE_DISK_DIR: join(disks, disk),
      CACHE_DISK_SIZE_BYTES: '32MiB',
      CACHE_MAX_SIZE_BYTES: '1MiB',
    };
    return tracked(await spawnNode({ ...env, ...storage, FLEET_LISTEN_ADDR: address }));
  };
  const [cuttable, firstVictim, firstMover] = await Promise.all([
    startNode(),
    startNode('victim'),
    startNode('mover-0'),
  ]);
  let moves = 0;
  let [victim, mover] = [firstVictim, firstMover];
  const cuttablePort = Number(cuttable.address.split(':')[1]);
  const partition = await startLink(cuttablePort);

  const mortalEnv = { ...env, LISTEN_ADDR: `127.0.0.1:${await freePort()}` };
  let mortal = tracked(await spawnServe(mortalEnv));
  const cutOff = tracked(await spawnServe({ ...env, NODE_OPTIONS: detour(cuttablePort, partition.port) }));
  const endpoints = [mortal, cutOff].map(({ url }) => ({ url, excuses: 0 }));
  const workload = await startWorkload(bucket, endpoints);

  // A third front end sleeps through it all, like a Lambda between two requests.
  const sleeper = tracked(await spawnServe(env));
  for (const { name } of workload.objects) await new RawClient(sleeper.url).get(name);
  sleeper.child.kill('SIGSTOP');
  const asleepSince = Date.now();

  async function excusing(affected: typeof endpoints, accident: () => Promise<void>) {
    for (const endpoint of affected) endpoint.excuses++;
    await accident();
    for (const endpoint of affected) endpoint.excuses++;
  }
  async function freeze({ child }: typeof victim | typeof mortal, forLeases: number) {
    child.kill('SIGSTOP');
    await leases(forLeases);
    child.kill('SIGCONT');
  }
  const accidents = {
    async 'kill a node'() {
      await victim.stop('SIGKILL');
      await leases(Math.random() * 2);
      victim = await startNode('victim', victim.address);
    },
    'freeze a node': () => freeze(victim, 2.5),
    async 'scale up and down'() {
      const extra = await startNode(`mover-${++moves % 2}`);
      await leases(2);
      expect((await mover.stop('SIGTERM')).status).toBe(0);
      mover = extra;
    },
    async 'freeze a node in the middle of a handover, and kill the one that sends'() {
      const leaving = mover.stop('SIGTERM');
      await setTimeout(Math.random() * 60);
      const frozen = freeze(victim, Math.random());
      await Promise.race([leaving, leases(Math.random())]);
      await Promise.all([mover.stop('SIGKILL'), frozen]);
      mover = await startNode(`mover-${moves % 2}`, mover.address);
    },
    async 'cut a node off from one front end'() {
      partition.set('silent');
      await leases(2.5);
      partition.set('up');
    },
    'freeze a front end': () => excusing(endpoints.slice(0, 1), () => freeze(mortal, 1.2)),
    'kill a front end': () =>
      excusing(endpoints.slice(0, 1), async () => {
        await mortal.stop('SIGKILL');
        mortal = tracked(await spawnServe(mortalEnv));
      }),
    async 'slow the store down'() {
      upstream.sicken('slow');
      await leases(1.5);
      upstream.sicken(undefined);
    },
    'have the store reset connections': () =>
      excusing(endpoints, async () => {
        upstream.sicken('resetting');
        await leases(1);
        upstream.sicken(undefined);
        await setTimeout(200);
      }),
    'have the store throttle': () =>
      excusing(endpoints, async () => {
        const heal = store.intercept('/', ({ outgoing, pass }) =>
          Math.random() < 0.5 ? outgoing.writeHead(503).end('<Error><Code>SlowDown</Code></Error>') : pass(),
        );
        await leases(1);
        heal();
        await setTimeout(200);
      }),
    'take the store away': () =>
      excusing(endpoints, async () => {
        upstream.set('refusing');
        await leases(1.5);
        upstream.set('up');
        await setTimeout(200);
      }),
  };

  const deadline = Date.now() + MAX_MINUTES * 60_000;
  let rounds = 0;
  do {
    for (const [name, accident] of Object.entries(accidents)) {
      await leases(1.5);
      // The blocks of a hit go with their node, or with its front end.
      const losesBlocks = /node|scale|front end/.test(name);
      if (losesBlocks) workload.fleet.troubles++;
      await accident();
      if (losesBlocks) await leases(0.5).then(() => workload.fleet.troubles++);
    }
    rounds++;
  } while (workload.seen.reads < READS && Date.now() < deadline);
  const result = await workload.stop();
  const asleepSeconds = Math.round((Date.now() - asleepSince) / 1000);
  const { nodes } = JSON.parse((await new RawClient(mortal.url).get('_cache/stats')).text);
  const bytesFromDisks = nodes.reduce((sum, { stats }) => sum + (stats?.disk?.readBytes ?? 0), 0);
  const handedOver = nodes.reduce((sum, { stats }) => sum + (stats?.handover?.receivedBytes ?? 0), 0);
  console.log({ rounds, asleepSeconds, bytesFromDisks, handedOver, ...result });
  expect(Math.min(bytesFromDisks, handedOver)).toBeGreaterThan(0);

  expect(result).toMatchObject({ stale: 0, staleListings: 0, mixed: 0, hitsCut: 0, failedReads: 0, failedWrites: 0 });
  expect(
    Math.min(result.hits, result.listingHits, result.largeReads, result.slowHits, result.vanished, result.writes),
  ).toBeGreaterThan(20);
  expect(cutOff.output.stdout).toContain(`"node":"${cuttable.address}"`);
  expect(started.map(({ output }) => output.stderr).join('')).toBe('');

  sleeper.child.kill('SIGCONT');
  const woken = new RawClient(sleeper.url);
  const firstAnswers = workload.objects.map(async ({ name, acknowledged }) => {
    const [read, stored] = [await woken.get(name), await store.direct.get(name)];
    const where = `${name}, a ${read.cache} while the store has version ${stored.body.readUInt32LE(0)}`;
    expect(read.body.readUInt32LE(0), where).toBeGreaterThanOrEqual(acknowledged);
    expect((await woken.put(name, 'awake')).status).toBe(200);
  });
  const outcomes = await Promise.allSettled(firstAnswers);
  const { exitCode, signalCode } = sleeper.child;
  expect({ exitCode, signalCode, stderr: sleeper.output.stderr }).toEqual({
    exitCode: null,
    signalCode: null,
    stderr: '',
  });
  expect(outcomes.filter(({ status }) => status === 'rejected')).toEqual([]);
});
