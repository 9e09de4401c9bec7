// A fleet with a roster, whose nodes come and go, before a store in this process that counts what it is asked for.
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { freePort } from '../../lib/net/address.ts';
import { listen } from '../../lib/s3/server.ts';
import { MemoryS3 } from '../../sandbox/s3/memory-s3.ts';
import { sandboxHandler } from '../../sandbox/s3/server.ts';
import { launch, startCache, stop } from './processes.ts';
import { check, statsOf } from './requests.ts';

/** About what a request to S3 takes. */
const STORE_DELAY_MS = 20;

export interface Fleet {
  url: string;
  /** Of the objects that `makeObjects` made. */
  fetched: { requests: number; bytes: number };
  makeObjects(count: number, size: number): string[];
  /** A node's number stands for its address and its disk. */
  start(node: number): Promise<void>;
  stop(node: number): Promise<void>;
  ready(): Promise<void>;
  received(): Promise<number>;
  close(): Promise<void>;
}

export async function startFleet(size: number, disks: string | undefined): Promise<Fleet> {
  const s3 = new MemoryS3(['data', 'roster']);
  const handle = sandboxHandler(s3);
  const fetched = { requests: 0, bytes: 0 };
  const store = await listen(
    async (request) => {
      await setTimeout(STORE_DELAY_MS);
      const response = await handle(request);
      if (!request.path.startsWith('/data/object')) return response;
      fetched.requests++;
      fetched.bytes += typeof response.body === 'object' ? response.body.length : 0;
      return response;
    },
    { address: { host: '127.0.0.1', port: 0 } },
  );
  // With no copies, the front end cannot hide what the nodes have lost.
  const settings = {
    FLEET_ROSTER: 's3://roster/roster.json',
    CACHE_LOCAL_SIZE_BYTES: '0',
    CACHE_MAX_SIZE_BYTES: '5GiB',
  };
  const frontEnd = await startCache(store.url, 0, settings);
  const ports = new Map<number, number[]>();
  const nodes = new Map<number, ChildProcess>();
  const isReady = (node: number): Promise<boolean> =>
    fetch(`http://127.0.0.1:${ports.get(node)?.[1]}/readyz`).then(({ ok }) => ok);

  const fleet: Fleet = {
    url: frontEnd.url,
    fetched,
    makeObjects(count, bytes): string[] {
      const body = Buffer.alloc(bytes, 'x');
      const keys = Array.from({ length: count }, (_, i) => `object-${bytes}-${i}`);
      for (const key of keys) s3.execute({ method: 'PUT', bucket: 'data', key, params: [], headers: {}, body });
      return keys.map((key) => `/data/${key}`);
    },
    async start(node): Promise<void> {
      const [port = 0, admin = 0] = ports.get(node) ?? [await freePort(), await freePort()];
      ports.set(node, [port, admin]);
      const env = {
        ...{ ...frontEnd.env, FLEET_LISTEN_ADDR: `127.0.0.1:${port}`, ADMIN_ADDR: `127.0.0.1:${admin}` },
        ...(disks && { CACHE_DISK_DIR: join(disks, String(node)), CACHE_DISK_SIZE_BYTES: '2GiB' }),
      };
      nodes.set(node, await launch(process.execPath, ['dist/cli.js', 'node'], env, admin));
    },
    async stop(node): Promise<void> {
      const child = nodes.get(node) as ChildProcess;
      nodes.delete(node);
      child.kill('SIGTERM');
      await once(child, 'exit');
    },
    async ready(): Promise<void> {
      for (let tries = 0; (await Promise.all([...nodes.keys()].map(isReady))).includes(false); tries++) {
        check(tries < 600, 'the nodes to be ready within a minute');
        await setTimeout(100);
      }
    },
    received: async (): Promise<number> =>
      (await statsOf(frontEnd.url)).reduce((sum, stats) => sum + (stats?.handover?.receivedBytes ?? 0), 0),
    async close(): Promise<void> {
      await Promise.all([...nodes.values()].map((child) => child.kill('SIGKILL') && once(child, 'exit')));
      await stop(frontEnd);
      await store.close();
    },
  };
  await Promise.all(Array.from({ length: size }, (_, node) => fleet.start(node)));
  return fleet;
}
