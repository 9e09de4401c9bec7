// Real processes that talk straight to the store. If that cannot hold a roster, the roster is on another.
import { expect, onTestFinished, test, vi } from 'vitest';
import { serveForTest } from '../cli/processes.ts';
import { runCli, spawnNode } from '../rig/cli.ts';
import { startStore } from '../rig/store.ts';
import { storeLacks } from '../rig/stores.ts';
import { placeForRoster } from '../rig/system.ts';

async function fleetSettings() {
  const store = await startStore();
  onTestFinished(() => store.close());
  const { AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY } = process.env;
  const env = {
    ...store.env,
    ...(await placeForRoster(store)),
    ...(storeLacks('conditional PUT') && { AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY }),
    UPSTREAM_ENDPOINT: store.direct.url,
    FLEET_LEASE_SECONDS: '1',
    FLEET_TOKEN: 'lost-node',
  };
  return { store, env };
}

test('with one of three nodes killed, no write fails and no read is stale', { timeout: 120_000 }, async () => {
  const { env } = await fleetSettings();
  const startNode = async () => {
    const node = await spawnNode(env);
    onTestFinished(() => void node.stop('SIGKILL'));
    return node;
  };
  const [doomed] = await Promise.all([startNode(), startNode(), startNode()]);
  const { client, bucket } = await serveForTest(env);
  const names = Array.from({ length: 30 }, (_, i) => `${bucket}/${i}`);
  const writeAll = (text: string) => Promise.all(names.map(async (name) => (await client.put(name, text)).status));
  const readAll = () => Promise.all(names.map((name) => client.get(name)));
  const allHit = (text: string) =>
    vi.waitFor(async () => expect(await readAll()).toMatchObject(names.map(() => ({ text, cache: 'HIT' }))), 20_000);

  await writeAll('old');
  await allHit('old');
  await doomed.stop('SIGKILL');
  expect(await writeAll('new')).toEqual(names.map(() => 200));
  expect((await readAll()).map(({ text }) => text)).toEqual(names.map(() => 'new'));
  await allHit('new');
});

test.runIf(storeLacks('conditional PUT'))(
  'a node refuses a roster on this store, and says where to put it',
  async () => {
    const { store, env } = await fleetSettings();
    const here = { FLEET_ROSTER: `s3://${await store.createBucket()}/roster.json`, FLEET_ROSTER_ENDPOINT: '' };
    const { status, stderr } = await runCli(['node'], { ...env, ...here, FLEET_LISTEN_ADDR: '127.0.0.1:0' });
    expect([status, stderr]).toEqual([1, expect.stringContaining('with FLEET_ROSTER_ENDPOINT')]);
  },
);
