import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { spawnServe } from '../rig/cli.ts';
import { RawClient } from '../rig/client.ts';
import { startStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';

/** A real `serve` in front of a store of its own, for one test. */
export async function serveForTest(env: Record<string, string> = {}) {
  const store = await startStore();
  onTestFinished(() => store.close());
  const bucket = await store.createBucket();
  const server = await spawnServe({ ...store.env, ...CLIENT_ENV, ...env });
  onTestFinished(() => void server.child.kill('SIGKILL'));
  const logs = () =>
    server.output.stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const adminUrl: string | undefined = logs().find(({ msg }) => msg === 'The admin port is open')?.url;
  return { ...server, store, bucket, logs, adminUrl, client: new RawClient(server.url) };
}

/** A port that is in use until the test ends. */
export async function takenPort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return (server.address() as AddressInfo).port;
}

/** By series, from Prometheus's text format. */
export const parseMetrics = (text: string): Record<string, number> =>
  Object.fromEntries([...text.matchAll(/^([^#]\S+) (\S+)$/gm)].map(([, series, value]) => [series, Number(value)]));

export const scrape = async (adminUrl: string | undefined) =>
  parseMetrics(await (await fetch(`${adminUrl}/metrics`)).text());
