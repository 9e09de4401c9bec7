// Real processes go from clear text to TLS and rotate their token, under the chaos test's clients.
import { randomBytes } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../lib/net/address.ts';
import { startWorkload } from '../chaos/workload.ts';
import { startSecretsManager } from '../deploy/secrets-manager.ts';
import { runCli, spawnNode, spawnServe } from '../rig/cli.ts';
import { startStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';

const REFRESH_SECONDS = 1.5;
const newToken = () => randomBytes(20).toString('hex');

test('a fleet goes from off to require and rotates its token, and no request fails', { timeout: 240_000 }, async () => {
  const [store, secrets] = [await startStore({ records: false }), await startSecretsManager()];
  onTestFinished(() => store.close().finally(secrets.close));
  const firstToken = newToken();
  secrets.put('token', firstToken);
  const env = {
    ...store.env,
    ...CLIENT_ENV,
    AWS_ENDPOINT_URL: secrets.url,
    AWS_REGION: 'us-east-1',
    AWS_ACCESS_KEY_ID: 'a',
    AWS_SECRET_ACCESS_KEY: 'b',
    FLEET_ROSTER: `s3://${await store.createBucket()}/roster.json`,
    FLEET_TOKEN_SECRET: 'token',
    SECRETS_REFRESH_SECONDS: String(REFRESH_SECONDS),
    CACHE_BLOCK_SIZE_BYTES: '64KiB',
  };
  const started = [];
  onTestFinished(async () => void (await Promise.all(started.map((it) => it.stop('SIGKILL')))));
  const tracked = (server) => started[started.push(server) - 1];
  const nodes = [tracked(await spawnNode(env)), tracked(await spawnNode(env))];
  const frontEnds = await Promise.all(
    [1, 2].map(async () => {
      const LISTEN_ADDR = `127.0.0.1:${await freePort()}`;
      const server = tracked(await spawnServe({ ...env, LISTEN_ADDR }));
      return { LISTEN_ADDR, server, url: server.url, excuses: 0 };
    }),
  );
  const workload = await startWorkload(await store.createBucket(), frontEnds, 2);
  const runUntilItHits = () =>
    expect.poll(() => workload.seen.hits, { timeout: 30_000 }).toBeGreaterThan(workload.seen.hits + 200);

  /** One of each kind at a time, so that every mix of the two settings is at work for a while. */
  async function restartAll(FLEET_TLS: string) {
    for (const [i, frontEnd] of frontEnds.entries()) {
      workload.fleet.troubles++;
      // No load balancer stands before them here, so the clients of one that restarts are excused.
      frontEnd.excuses++;
      await frontEnd.server.stop();
      frontEnd.server = tracked(await spawnServe({ ...env, FLEET_TLS, LISTEN_ADDR: frontEnd.LISTEN_ADDR }));
      frontEnd.excuses++;
      await runUntilItHits();
      const [former] = nodes.splice(i, 1, tracked(await spawnNode({ ...env, FLEET_TLS })));
      await former.stop();
      await runUntilItHits();
      workload.fleet.troubles++;
    }
  }
  const linesWith = (words: RegExp) =>
    started.flatMap(({ output }) => output.stdout.split('\n')).filter((line) => words.test(line));
  try {
    for (const setting of ['on', 'require']) await restartAll(setting);
    await setTimeout(3000);
    const before = linesWith(/node/i);
    secrets.put('token', newToken());
    await setTimeout(5 * REFRESH_SECONDS * 1000);
    await runUntilItHits();
    expect(linesWith(/node/i)).toEqual(before);
  } finally {
    await workload.stop();
  }

  const result = await workload.stop();
  expect(result).toMatchObject({ stale: 0, mixed: 0, hitsCut: 0, failedReads: 0, failedWrites: 0 });
  expect(linesWith(/Removing a node/)).toEqual([]);
  const withOldToken = { ...env, FLEET_TLS: 'on', FLEET_TOKEN_SECRET: '', FLEET_TOKEN: firstToken };
  expect(await runCli(['serve', '--check'], withOldToken)).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('it has another FLEET_TOKEN'),
  });
});
