// The dashboard's queries and the alert rules, on a real Prometheus that scrapes a fleet.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import dashboard from '../../infra/monitoring/dashboard.json' with { type: 'json' };
import { freePort } from '../../lib/net/address.ts';
import { spawnNode, spawnServe } from '../rig/cli.ts';
import { RawClient } from '../rig/client.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { startStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';

const TOOLS = '.cache/promtool/usr/bin';
const RULES = resolve('infra/monitoring/alerts.yaml');
const PATIENTLY = { timeout: 40_000, interval: 300 };

async function startPrometheus(targets: string[]) {
  const [folder, address] = [temporaryFolder(), `127.0.0.1:${await freePort()}`];
  const config = {
    global: { scrape_interval: '1s', evaluation_interval: '1s' },
    rule_files: [RULES],
    scrape_configs: [{ job_name: 'cache', static_configs: [{ targets }] }],
  };
  writeFileSync(join(folder, 'prometheus.yml'), JSON.stringify(config));
  const args = ['--config.file=prometheus.yml', '--storage.tsdb.path=data', `--web.listen-address=${address}`];
  const child = spawn(resolve(TOOLS, 'prometheus'), args, { cwd: folder, stdio: 'ignore' });
  const closed = once(child, 'close');
  onTestFinished(async () => void (child.kill('SIGKILL') && (await closed)));
  return async (path: string, params = {}) => {
    const answer = await (await fetch(`http://${address}/api/v1/${path}?${new URLSearchParams(params)}`)).json();
    expect(answer, JSON.stringify(params)).toMatchObject({ status: 'success' });
    return answer.data;
  };
}

it('promtool finds no fault with the rules', () => {
  const verdict = spawnSync(`${TOOLS}/promtool`, ['check', 'rules', '--lint-fatal', RULES], { encoding: 'utf8' });
  expect(verdict).toMatchObject({ status: 0, stderr: '' });
});

it('every query has a value, and the loss of the node raises alerts', { timeout: 120_000 }, async () => {
  const store = await startStore();
  onTestFinished(() => store.close());
  const name = `${await store.createBucket()}/key`;
  const env = {
    ...store.env,
    ...CLIENT_ENV,
    FLEET_ROSTER: `s3://${await store.createBucket()}/roster.json`,
    FLEET_TOKEN: 'token',
    EVENTS_TOKEN: 'token',
    ADMIN_ADDR: '127.0.0.1:0',
  };
  const node = await spawnNode({ ...env, CACHE_DISK_DIR: temporaryFolder(), CACHE_DISK_SIZE_BYTES: '16MiB' });
  onTestFinished(() => void node.stop('SIGKILL'));
  const frontEnd = await spawnServe(env);
  onTestFinished(() => void frontEnd.stop('SIGKILL'));
  const admins = [frontEnd, node].map(({ output }) => /"http:\/\/([^"]+)".*"The admin port/.exec(output.stdout)[1]);
  const [api, client] = [await startPrometheus(admins), new RawClient(frontEnd.url)];

  async function sendTraffic() {
    await client.put(name, 'text');
    for (const headers of [{}, {}, { 'cache-control': 'no-store' }]) await client.get(name, { headers });
    const s3 = { bucket: { name: name.split('/')[0] }, object: { key: 'key' } };
    const body = JSON.stringify({ Records: [{ eventName: 'ObjectCreated:Put', eventTime: new Date(), s3 }] });
    expect((await fetch(`http://${admins[0]}/events?token=token`, { method: 'POST', body })).status).toBe(200);
  }
  const { groups } = await vi.waitFor(() => api('rules'), PATIENTLY);
  const queries = [
    ...dashboard.panels
      .flatMap(({ targets }) => targets)
      .map(({ expr }) => expr.replaceAll('$__rate_interval', '1m').replaceAll('$job', 'cache')),
    ...groups[0].rules.map(({ query }) => query.replace(/ (>|==) [\d.]+$/, '')),
  ];
  await vi.waitFor(async () => {
    await sendTraffic();
    for (const query of queries) {
      const { result } = await api('query', { query });
      expect(
        result.some(({ value }) => Number.isFinite(Number(value[1]))),
        query,
      ).toBe(true);
    }
  }, PATIENTLY);
  const [, metric, label] = /^label_values\((\w+), (\w+)\)$/.exec(dashboard.templating.list[1].query);
  expect(await api(`label/${label}/values`, { 'match[]': metric })).toEqual(['cache']);

  const raised = async () => (await api('alerts')).alerts.map(({ labels }) => labels.alertname);
  expect(await raised()).not.toContain('S3CacheRequestsFail');
  await node.stop('SIGKILL');
  store.intercept(name, ({ outgoing }) => outgoing.writeHead(503, { 'content-length': 0 }).end());
  await vi.waitFor(async () => {
    await Promise.all([1, 2, 3, 4].map(() => client.get(name)));
    const expected = ['S3CacheServerDown', 'S3CacheFleetUnreachable', 'S3CacheStoreErrors', 'S3CacheRequestsFail'];
    expect(await raised()).toEqual(expect.arrayContaining(expected));
  }, PATIENTLY);
});
