import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished, vi } from 'vitest';
import { type RunningNode, startNode } from '../../cache-node/start.ts';
import type { Folder } from '../../cache-node/storage/disk/folder.ts';
import { entryPoint, type InvokeMode, startFrontEnd } from '../../cli/servers/front-end.ts';
import { listenForClients } from '../../front-end/http-endpoint.ts';
import { collect } from '../../lib/memory/bytes.ts';
import { freePort } from '../../lib/net/address.ts';
import { splitName } from '../../lib/s3/target.ts';
import { type Environment, loadSettings, type Role } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { createContext } from '../../lib/wiring/context.ts';
import { CLIENT_KEY, RawClient, sdkClient, uniqueName } from './client.ts';
import { gate, startStore, type TestStore } from './store.ts';
import { storeLacks } from './stores.ts';

export interface SystemOptions {
  /** Through the Lambda handler, rather than the plain server. */
  mode?: InvokeMode;
  /** With none, the front end has a cache of its own. */
  nodes?: number;
  /** A roster, rather than a fixed list. */
  roster?: boolean;
  /** The nodes are told of the fixed list too, and not only the front ends. */
  listed?: boolean;
  /** Each node, or else the first front end, gets a disk of this size. */
  disk?: string;
  env?: Environment;
}

export const ENTRY_POINTS = [
  { entry: 'the HTTP server', mode: undefined },
  { entry: 'the Lambda handler', mode: 'stream' },
] as const;

export const CLIENT_ENV = {
  CLIENT_ACCESS_KEY_ID: CLIENT_KEY.accessKeyId,
  CLIENT_SECRET_ACCESS_KEY: CLIENT_KEY.secretAccessKey,
};

/** Before a store that cannot hold a roster, `with-store` has to run inside another, whose endpoint is then kept. */
export async function placeForRoster(store: TestStore): Promise<Environment> {
  if (!storeLacks('conditional PUT')) return { FLEET_ROSTER: `s3://${await store.createBucket()}/roster.json` };
  const { TEST_OUTER_ENDPOINT: endpoint = '', AWS_ACCESS_KEY_ID = '', AWS_SECRET_ACCESS_KEY = '' } = process.env;
  const bucket = uniqueName('roster');
  await new RawClient(endpoint, { accessKeyId: AWS_ACCESS_KEY_ID, secretAccessKey: AWS_SECRET_ACCESS_KEY }).put(bucket);
  return { FLEET_ROSTER: `s3://${bucket}/roster.json`, FLEET_ROSTER_ENDPOINT: endpoint };
}

/** A store, nodes and a front end in this process, talking over loopback. */
export async function startSystem({
  mode,
  nodes: nodeCount = 3,
  roster = false,
  listed = false,
  disk,
  env: given = {},
}: SystemOptions = {}) {
  const store = await startStore();
  const bucket = await store.createBucket();
  const env: Environment = {
    ...store.env,
    ...CLIENT_ENV,
    LISTEN_ADDR: '127.0.0.1:0',
    FLEET_LISTEN_ADDR: '127.0.0.1:0',
    FLEET_TOKEN: 'test-token',
    // Tests count requests, and on a busy machine any of them may be slow.
    UPSTREAM_HEDGE_RATIO: '0',
    ...(roster && { ...(await placeForRoster(store)), FLEET_LEASE_SECONDS: '1' }),
    ...given,
  };
  const logs: Record<string, unknown>[] = [];
  const log = createLog('debug', { write: (line) => void logs.push(JSON.parse(line)) });
  const closers: (() => unknown)[] = [() => store.close()];
  const gauges = new Set<() => Record<string, number>>();
  const configure = (role: Role, extra: Environment) => {
    const settings = loadSettings({ ...env, ...extra }, role);
    return { settings, context: createContext(settings, log) };
  };

  const withDisk = (): Environment => {
    if (!disk) return {};
    const folder = mkdtempSync(join(tmpdir(), 's3-cache-'));
    closers.unshift(() => rmSync(folder, { recursive: true }));
    return { CACHE_DISK_DIR: folder, CACHE_DISK_SIZE_BYTES: disk };
  };

  const nodes: (RunningNode & ReturnType<typeof configure>)[] = [];
  async function addNode(extra: Environment = {}, folder?: Folder) {
    const { settings, context } = configure('node', extra);
    const node = { ...(await startNode(settings, context, { folder })), settings, context };
    const { close } = node;
    const inUse = () => node.node.memory.blocks.inUse;
    gauges.add(inUse);
    node.close = (graceMs) => {
      gauges.delete(inUse);
      return close(graceMs);
    };
    closers.push(() => node.close());
    nodes.push(node);
    return node;
  }

  async function addFrontEnd(extra: Environment = {}, entryMode = mode) {
    const { settings, context } = configure('front-end', { ...(entryMode && { FLEET_GRANTS: 'false' }), ...extra });
    const frontEnd = await startFrontEnd(settings, context);
    const server = await listenForClients(await entryPoint(frontEnd, entryMode), settings, context);
    gauges.add(() => frontEnd.gateway.inUse);
    closers.push(frontEnd.close, () => server.close());
    return {
      ...frontEnd,
      settings,
      context,
      url: server.url,
      client: new RawClient(server.url),
      sdk: sdkClient(server.url),
    };
  }

  /** Waits until these nodes are the whole roster, and serve. */
  const settled = (members = nodes) =>
    vi.waitUntil(
      () =>
        members.every(
          (node) =>
            node.isReady() &&
            node.context.metrics
              .snapshot()
              .some(({ name, value }) => name === 'cache.fleet_size' && value === members.length),
        ),
      { timeout: 20_000, interval: 20 },
    );

  if (listed && nodeCount > 0) {
    const addresses = (await Promise.all(Array.from({ length: nodeCount }, freePort))).map((it) => `127.0.0.1:${it}`);
    for (const FLEET_LISTEN_ADDR of addresses)
      await addNode({ ...withDisk(), FLEET_LISTEN_ADDR, FLEET_NODES: addresses.join(',') });
  }
  while (nodes.length < nodeCount) await addNode(withDisk());
  if (roster) await settled();
  else if (nodeCount > 0) env.FLEET_NODES = nodes.map(({ address }) => address).join(',');
  const frontEnd = await addFrontEnd(nodeCount === 0 ? withDisk() : {});

  return {
    ...frontEnd,
    store,
    bucket,
    env,
    logs,
    nodes,
    addNode,
    addFrontEnd,
    settled,
    /** `bucket/key` of an object that no other test uses. */
    newName: (stem = 'object') => `${bucket}/${uniqueName(stem)}`,
    /** A counter, added up over the first front end and the nodes. */
    total: (...counter: Parameters<typeof frontEnd.context.metrics.total>) =>
      [frontEnd, ...nodes].reduce((sum, { context }) => sum + context.metrics.total(...counter), 0),
    /** Leaves this many idle connections in the pool of every process, as a busy cache has them. */
    async warmPools(connections = 10) {
      const [name, allThere] = [`${bucket}/${uniqueName('warm')}`, gate()];
      const processes = [frontEnd, ...nodes];
      const heal = store.intercept(name, async ({ outgoing }) => {
        if (store.requests(name).length === connections * processes.length) allThere.open();
        await allThere.opened;
        outgoing.writeHead(404, { 'content-length': 0 }).end();
      });
      const request = { method: 'GET', ...splitName(name), params: [], headers: {} };
      const asks = processes.flatMap(({ context }) =>
        Array.from({ length: connections }, async () => collect((await context.upstream.send(request)).body, 0, Error)),
      );
      await Promise.all(asks).finally(heal);
    },
    /** Waits until no slot, pin or byte of a budget is taken in any process that still runs. */
    idle: () =>
      vi.waitFor(
        () => expect([...gauges].flatMap((read) => Object.entries(read())).filter(([, n]) => n !== 0)).toEqual([]),
        {
          timeout: 10_000,
          interval: 5,
        },
      ),
    async close() {
      for (const close of closers.splice(0).reverse()) await close();
    },
  };
}

export type System = Awaited<ReturnType<typeof startSystem>>;

/** One system for the tests of a file or a `describe`. It is filled in before the first of them runs. */
export function useSystem(options?: SystemOptions) {
  const system = {} as System;
  beforeAll(async () => void Object.assign(system, await startSystem(options)));
  // The first to be registered runs last, after the test has closed its own connections.
  beforeEach((test) => test.onTestFinished(() => (test.task.concurrent ? undefined : system.idle())));
  afterAll(() => system.close?.());
  return system;
}

/** A system for one test. */
export async function systemForTest(options?: SystemOptions) {
  const system = await startSystem(options);
  onTestFinished(() => system.idle().finally(() => system.close()));
  return system;
}
