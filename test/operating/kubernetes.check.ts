// There is no cluster here. Each pod is a process with a loopback address of its own.
import { execFileSync, spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { readdirSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import { fitToContainer } from '../../cli/servers/container.ts';
import { readEnvFile } from '../../cli/servers/env-file.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { scrape } from '../cli/processes.ts';
import { spawnCli } from '../rig/cli.ts';
import { CLIENT_KEY, RawClient } from '../rig/client.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { startStore } from '../rig/store.ts';
import { commandsUnder } from './running-page.ts';

const TOOLS = '.cache/kubernetes-validate/bin';
const NAMESPACE = 's3-cache';
const FILES = readdirSync('infra/kubernetes').map((file) => join('infra/kubernetes', file));
const TO_JSON =
  'import json,sys,yaml; print(json.dumps([o for f in sys.argv[1:] for o in yaml.safe_load_all(open(f))]))';

const objects = JSON.parse(execFileSync(`${TOOLS}/python`, ['-c', TO_JSON, ...FILES], { encoding: 'utf8' }));
const ofKind = (wanted: string) => objects.filter(({ kind }) => kind === wanted);
const [[frontEnds], [nodes]] = [ofKind('Deployment'), ofKind('StatefulSet')];
const containerOf = (workload) => workload.spec.template.spec.containers[0];
const portOf = (workload, wanted: string) =>
  containerOf(workload).ports.find(({ name }) => name === wanted)?.containerPort;
const selectedBy = (labels: object) =>
  [frontEnds, nodes].filter(({ spec }) =>
    Object.entries(labels).every(([name, value]) => spec.template.metadata.labels[name] === value),
  );

it('the manifests fit the schemas of the oldest Kubernetes that the manual names', () => {
  const args = ['--strict', '--kubernetes-version', '1.30', ...FILES];
  const { status, stdout } = spawnSync(`${TOOLS}/kubernetes-validate`, args, { encoding: 'utf8' });
  expect([status, stdout.match(/^INFO/gm)?.length], stdout).toEqual([0, objects.length]);
});

it('selectors and port names lead to the pods', () => {
  for (const { spec } of ofKind('Service')) {
    const reached = selectedBy(spec.selector).map((workload) => portOf(workload, spec.ports[0].targetPort));
    expect(reached).toEqual([spec.ports[0].port]);
  }
  for (const workload of [frontEnds, nodes]) expect(selectedBy(workload.spec.selector.matchLabels)).toEqual([workload]);
  const budgets = ofKind('PodDisruptionBudget').map(({ spec }) => selectedBy(spec.selector.matchLabels));
  expect(budgets).toEqual([[frontEnds], [nodes]]);
  const [{ spec: policy }] = ofKind('NetworkPolicy');
  const rules = Object.fromEntries(policy.ingress.map(({ ports, from }) => [ports[0].port, from]));
  const ports = selectedBy(policy.podSelector.matchLabels).flatMap((workload) => containerOf(workload).ports);
  expect(new Set(Object.keys(rules))).toEqual(new Set(ports.map(({ name }) => name)));
  expect(selectedBy(rules.grpc[0].podSelector.matchLabels)).toEqual([frontEnds, nodes]);
});

/** Runs the manual's commands with a `kubectl` that only prints its arguments. */
function secretsOfTheManual(env: object) {
  const script = `kubectl() { echo "$@"; }\n${commandsUnder('Kubernetes')}`;
  const calls = execFileSync('sh', ['-euc', script], { env: { PATH: process.env.PATH, ...env }, encoding: 'utf8' });
  const literals = (text: string) => [...text.matchAll(/--from-literal=(\w+)=(\S+)/g)].map((match) => match.slice(1));
  const secrets = [...calls.matchAll(/create secret generic (\S+)(.*)/g)];
  return Object.fromEntries(secrets.map(([, name, rest]) => [name, Object.fromEntries(literals(rest))]));
}

function environmentOf(workload, pod: string, secrets: object) {
  const fields = { 'metadata.name': pod, 'metadata.namespace': NAMESPACE };
  const env: Record<string, string> = {};
  for (const { configMapRef, secretRef } of containerOf(workload).envFrom) {
    const configMap = ofKind('ConfigMap').find(({ metadata }) => metadata.name === configMapRef?.name);
    Object.assign(env, secretRef ? secrets[secretRef.name] : configMap.data);
  }
  for (const { name, value, valueFrom } of containerOf(workload).env)
    env[name] = value?.replace(/\$\((\w+)\)/g, (_, other) => env[other]) ?? fields[valueFrom.fieldRef.fieldPath];
  return env;
}

/** The text of the file that --config names, as the pod's volume gives it. */
function configFileOf(workload): string {
  const { args, volumeMounts } = containerOf(workload);
  const mount = volumeMounts.find(({ mountPath }) => mountPath === dirname(args.at(-1)));
  const { configMap } = workload.spec.template.spec.volumes.find(({ name }) => name === mount.name);
  return ofKind('ConfigMap').find(({ metadata }) => metadata.name === configMap.name).data[basename(args.at(-1))];
}

it('the pods form a fleet, pass their probes, find their disks after a restart, and reload', {
  timeout: 90_000,
}, async () => {
  const [store, volumes] = [await startStore(), temporaryFolder()];
  onTestFinished(() => store.close());
  await store.direct.put(new URL(ofKind('ConfigMap')[0].data.FLEET_ROSTER).host, '');
  const secrets = secretsOfTheManual({
    STORE_KEY: store.env.UPSTREAM_ACCESS_KEY_ID,
    STORE_SECRET: store.env.UPSTREAM_SECRET_ACCESS_KEY,
    CLIENT_SECRET: CLIENT_KEY.secretAccessKey,
  });
  const network = `127.${randomInt(1, 255)}.${randomInt(255)}`;
  const headless = ofKind('Service').find(({ metadata }) => metadata.name === nodes.spec.serviceName);
  expect(headless.spec).toMatchObject({ clusterIP: 'None', publishNotReadyAddresses: true });

  async function startPod(workload, index: number) {
    const [pod, container] = [`${workload.metadata.name}-${index}`, containerOf(workload)];
    const ip = `${network}.${(workload === nodes ? 100 : 1) + index}`;
    const inThisPod = (value: string) =>
      container.volumeMounts?.some(({ mountPath }) => mountPath === value)
        ? join(volumes, pod)
        : value.replace(/^:/, `${ip}:`).replace(`${pod}.${headless.metadata.name}.${NAMESPACE}.svc`, ip);
    const given = Object.entries(environmentOf(workload, pod, secrets));
    const env = Object.fromEntries(given.map(([name, value]) => [name, inThisPod(value)]));
    env.UPSTREAM_ENDPOINT = store.env.UPSTREAM_ENDPOINT;
    if (workload === nodes)
      expect(env).toMatchObject({
        FLEET_ADVERTISE_ADDR: `${ip}:${portOf(nodes, 'grpc')}`,
        CACHE_DISK_DIR: join(volumes, pod),
      });

    const file = join(volumes, `${pod}.env`);
    writeFileSync(file, configFileOf(workload));
    const settings = loadSettings({ ...readEnvFile(file), ...env }, workload === nodes ? 'node' : 'front-end');
    const budget = workload === nodes ? 'CACHE_MAX_SIZE_BYTES' : 'CACHE_LOCAL_SIZE_BYTES';
    const limitBytes = Number(container.resources.limits.memory.replace(/Mi$/, '')) * 2 ** 20;
    expect(fitToContainer(settings, createLog('silent'), limitBytes)[budget]).toBe(settings[budget]);

    const server = spawnCli(container.args.with(-1, file), env);
    onTestFinished(() => void server.child.kill('SIGKILL'));
    const url = (port: string) => `http://${ip}:${portOf(workload, port)}`;
    for (const { httpGet } of [container.startupProbe, container.livenessProbe, container.readinessProbe])
      await vi.waitFor(async () => expect((await fetch(url(httpGet.port) + httpGet.path)).status).toBe(200), 30_000);
    expect(server.output.stdout).not.toContain('is not a setting');
    return { ...server, url, file };
  }
  const startAll = (workload) =>
    Promise.all(Array.from({ length: workload.spec.replicas }, (_, index) => startPod(workload, index)));

  const nodePods = await startAll(nodes);
  const [writer, reader] = (await startAll(frontEnds)).map(({ url }) => new RawClient(url('s3')));
  const [name, body] = [`${await store.createBucket()}/key`, 'x'.repeat(100_000)];
  const hits = (client: RawClient) =>
    vi.waitFor(async () => expect(await client.get(name)).toMatchObject({ cache: 'HIT', text: body }), 20_000);
  await writer.put(name, 'old');
  await reader.get(name);
  await writer.put(name, body);
  await hits(reader);

  const counts = await Promise.all(nodePods.map(({ url }) => scrape(url('admin'))));
  expect(counts.map((series) => series.s3_cache_cache_fleet_size)).toEqual([3, 3, 3]);
  const owner = counts.findIndex((series) => series.s3_cache_cache_object_count === 1);
  expect((await nodePods[owner].stop()).status).toBe(0);
  const { url, file, child } = await startPod(nodes, owner);
  // This front end has no copy of its own.
  await hits(writer);
  const series = await scrape(url('admin'));
  expect(series.s3_cache_cache_disk_read_bytes_total).toBeGreaterThanOrEqual(body.length);

  writeFileSync(file, configFileOf(nodes).replace('=1GiB', '=512MiB'));
  child.kill('SIGHUP');
  await expect.poll(async () => (await scrape(url('admin'))).s3_cache_cache_max_size_bytes).toBe(2 ** 29);
  expect((await reader.get(name)).cache).toBe('HIT');
});
