import { once } from 'node:events';
import { createServer } from 'node:net';
import { type RunningNode, startNode } from '../../cache-node/start.ts';
import { Invalidator } from '../../front-end/events/invalidator.ts';
import { listenForClients } from '../../front-end/http-endpoint.ts';
import { sleep, systemClock } from '../../lib/async/clock.ts';
import { listen } from '../../lib/s3/server.ts';
import { clientKeys, type Environment, loadSettings, type Settings } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { addUp, type Snapshots } from '../../lib/telemetry/snapshots.ts';
import { type Context, createContext } from '../../lib/wiring/context.ts';
import { MemoryS3 } from '../../sandbox/s3/memory-s3.ts';
import { type Notify, SANDBOX_KEY, sandboxHandler } from '../../sandbox/s3/server.ts';
import { startAdmin } from './admin.ts';
import { startExporters, startTracing } from './exporters.ts';
import { entryPoint, startFrontEnd } from './front-end.ts';
import { Lifecycle } from './lifecycle.ts';
import { DEMO_BUCKET, printWelcome, runTour } from './tour.ts';

const LOOPBACK = '127.0.0.1';
const NODE_COUNT = 3;
const PARENT_CHECK_MS = 250;
const ROSTER_BUCKET = 'fleet';
const SHUTDOWN_GRACE_MS = 500;
const SETTLING_PATIENCE_LEASES = 10;

/** The whole system in one process, so that Ctrl-C leaves nothing behind. Its parts talk over real sockets. */
export async function runDev(port: number): Promise<never> {
  if (process.env.npm_lifecycle_event) stopWithParent();
  const environment = withDevDefaults(process.env, port);
  const given = loadSettings(environment, 'front-end');
  const log = createLog(given.LOG_LEVEL);
  const lifecycle = new Lifecycle(log, SHUTDOWN_GRACE_MS);
  return lifecycle.run(async () => {
    for (const at of port ? [port, port + 1] : []) await checkFree(at);
    const tracing = await startTracing(given, log, lifecycle);
    const contexts: Context[] = [];
    const newContext = (settings: Settings): Context => {
      const context = createContext(settings, log, tracing);
      contexts.push(context);
      return context;
    };
    const snapshots: Snapshots = async () => addUp(contexts.flatMap(({ metrics }) => metrics.snapshot()));
    await startExporters(given, snapshots, { clock: systemClock, log }, lifecycle);

    const usesSandbox = !given.UPSTREAM_ENDPOINT && !given.UPSTREAM_ACCESS_KEY_ID;
    let invalidator: Invalidator | undefined;
    const notify: Notify = async (notification, bucket) => {
      if (bucket !== ROSTER_BUCKET) await invalidator?.invalidate([notification]);
    };
    const onStore = usesSandbox ? { ...given, ...(await startSandbox(notify, lifecycle)) } : given;
    process.stdout.write(`Starting ${NODE_COUNT} cache nodes…\n`);
    const nodes = await startNodes(onStore, newContext, lifecycle);
    // Nothing is written to the user's own store unless FLEET_ROSTER is set. Without it, the nodes are a fixed list.
    const settings = {
      ...onStore,
      FLEET_NODES: onStore.FLEET_ROSTER ? undefined : nodes.map(({ address }) => address),
      ADMIN_ADDR: given.ADMIN_ADDR ?? { host: LOOPBACK, port: await adminPort(port) },
    };

    const context = newContext(settings);
    const frontEnd = lifecycle.add(await startFrontEnd(settings, context));
    invalidator = new Invalidator(frontEnd.view, context);
    const isReady = (): boolean => !lifecycle.stopping;
    const { view } = frontEnd;
    const admin = lifecycle.add(
      await startAdmin(settings, context, { role: 'dev', isReady, view, shown: view, snapshots }),
    );
    const open = async (at: number, mode: 'stream' | undefined): Promise<string> => {
      const LISTEN_ADDR = { host: LOOPBACK, port: at };
      return lifecycle.add(
        await listenForClients(await entryPoint(frontEnd, mode), { ...settings, LISTEN_ADDR }, context),
      ).url;
    };
    const endpoint = await open(port, undefined);
    const functionUrl = await open(port && port + 1, 'stream');

    const key = clientKeys(settings)[0] as { accessKeyId: string; secretAccessKey: string };
    if (usesSandbox) await runTour(functionUrl, key, context.upstream);
    const isDemoKey = environment.CLIENT_SECRET_ACCESS_KEY !== process.env.CLIENT_SECRET_ACCESS_KEY;
    printWelcome({
      endpoint,
      functionUrl,
      statusPage: `${admin.url}/`,
      store: settings.UPSTREAM_ENDPOINT?.origin ?? 'AWS S3',
      usesSandbox,
      key: isDemoKey ? key : undefined,
    });
  });
}

/** The port after the Function URL's. The user did not ask for it, so if it is taken any free one will do. */
function adminPort(port: number): Promise<number> {
  const wanted = port && port + 2;
  return checkFree(wanted).then(
    () => wanted,
    () => 0,
  );
}

/** Lets the command fail at once, and not after the seconds that the nodes take to start. */
async function checkFree(port: number): Promise<void> {
  const probe = createServer().listen(port, LOOPBACK);
  await once(probe, 'listening').catch(({ code }: NodeJS.ErrnoException) => {
    const why = code === 'EADDRINUSE' ? 'is in use' : `cannot be used (${code})`;
    throw new Error(`${LOOPBACK}:${port} ${why}. Choose other ports with --port.`);
  });
  await once(probe.close(), 'close');
}

/** npm sends SIGTERM only to the shell that runs the script. So this process stops when that shell has gone. */
function stopWithParent(): void {
  const parent = process.ppid;
  setInterval(() => process.ppid === parent || process.kill(process.pid, 'SIGTERM'), PARENT_CHECK_MS).unref();
}

function withDevDefaults(environment: Environment, port: number): Environment {
  const hasKey = environment.CLIENT_ACCESS_KEY_ID?.trim() || environment.CLIENT_SECRET_ACCESS_KEY?.trim();
  const demoKey = hasKey ? {} : { CLIENT_ACCESS_KEY_ID: 'client', CLIENT_SECRET_ACCESS_KEY: 'clientsecret' };
  const addresses = { LISTEN_ADDR: `${LOOPBACK}:${port}`, FLEET_LISTEN_ADDR: `${LOOPBACK}:0` };
  const overruled = { ...addresses, FLEET_NODES: '', FLEET_ADVERTISE_ADDR: '', TLS_CERT_FILE: '', TLS_KEY_FILE: '' };
  return { LOG_LEVEL: 'warn', ...environment, ...demoKey, ...overruled };
}

async function startSandbox(notify: Notify, lifecycle: Lifecycle): Promise<Partial<Settings>> {
  const handler = sandboxHandler(new MemoryS3([DEMO_BUCKET, ROSTER_BUCKET]), notify);
  const { url } = lifecycle.add(await listen(handler, { address: { host: LOOPBACK, port: 0 } }));
  return {
    UPSTREAM_ENDPOINT: new URL(url),
    UPSTREAM_ACCESS_KEY_ID: SANDBOX_KEY.accessKeyId,
    UPSTREAM_SECRET_ACCESS_KEY: SANDBOX_KEY.secretAccessKey,
    FLEET_ROSTER: { bucket: ROSTER_BUCKET, key: 'roster.json' },
  };
}

async function startNodes(
  settings: Settings,
  newContext: (settings: Settings) => Context,
  lifecycle: Lifecycle,
): Promise<RunningNode[]> {
  const nodes: RunningNode[] = [];
  while (nodes.length < NODE_COUNT) nodes.push(lifecycle.add(await startNode(settings, newContext(settings))));
  const deadline = systemClock.now() + SETTLING_PATIENCE_LEASES * settings.FLEET_LEASE_SECONDS * 1000;
  while (!nodes.every((node) => node.isReady())) {
    if (systemClock.now() > deadline) throw new Error('The nodes did not become ready');
    await sleep(systemClock, 25);
  }
  return nodes;
}
