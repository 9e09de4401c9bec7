import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, it, onTestFinished, vi } from 'vitest';
import { runCli, spawnCli } from '../rig/cli.ts';
import { RawClient } from '../rig/client.ts';
import { IS_LONG } from '../rig/long.ts';
import { startStore } from '../rig/store.ts';
import { takenPort } from './processes.ts';

const QUICK = { FLEET_LEASE_SECONDS: '0.5' };

/** Below the ports that the system hands out, so that no other test's connection takes one of the three. */
async function freePorts() {
  for (let port = 23_400 + (process.pid % 200) * 3; ; port += 3) {
    const servers = [port, port + 1, port + 2].map((at) => createServer().listen(at, '127.0.0.1'));
    const outcomes = await Promise.allSettled(servers.map((server) => once(server, 'listening')));
    await Promise.all(servers.map((server) => once(server.close(), 'close')));
    if (outcomes.every(({ status }) => status === 'fulfilled')) return port;
  }
}

it('npm start gives the tour, two endpoints and the status page, and Ctrl-C leaves no process', async () => {
  const port = await freePorts();
  // The tests have built it already. A terminal sends Ctrl-C to a whole process group, so this gets one of its own.
  const npm = spawn('npm', ['start', '--ignore-scripts', '--', '--port', String(port)], {
    detached: true,
    env: { PATH: process.env.PATH, HOME: process.env.HOME, npm_config_update_notifier: 'false', ...QUICK },
  });
  const group = -(npm.pid as number);
  let output = '';
  for (const stream of [npm.stdout, npm.stderr]) stream.on('data', (text) => (output += text));
  // Its output stays open for as long as any process that inherited it lives.
  let gone = false;
  const closed = once(npm, 'close').then(() => (gone = true));
  onTestFinished(() => void (gone || process.kill(group, 'SIGKILL')));
  await vi.waitFor(() => expect(output).toContain('Ready.'), { timeout: 25_000 });

  const reads = [...output.matchAll(/GET 200 (\w+) .*"(.*)"/g)].map(([, outcome, text]) => `${outcome} ${text}`);
  expect(reads).toEqual(['MISS version 1', 'HIT version 1', 'MISS version 2', 'MISS version 3']);
  const [plain, lambda] = [port, port + 1].map((at) => new RawClient(`http://127.0.0.1:${at}`));
  expect(await plain.get('demo/hello.txt')).toMatchObject({ cache: 'HIT', text: 'version 3' });
  await plain.put('demo/hello.txt', 'version 4');
  expect((await lambda.get('demo/hello.txt')).text).toBe('version 4');

  expect(output).toContain('Starting 3 cache nodes…');
  const page = `http://127.0.0.1:${port + 2}/`;
  expect(output).toContain(`Status page    ${page}`);
  expect(await (await fetch(page)).text()).toContain('<title>s3-cache status</title>');
  const { role, nodes, settings } = await (await fetch(`${page}status.json`)).json();
  expect([role, nodes.filter(({ figures }) => figures).length]).toEqual(['dev', 3]);
  expect(settings.LISTEN_ADDR).toBe(`127.0.0.1:${port}`);

  process.kill(group, 'SIGINT');
  await closed;
  await expect(plain.get('demo/hello.txt')).rejects.toThrow(/ECONNREFUSED|ECONNRESET|hang up/);
});

it('dev uses the store of UPSTREAM_*, and writes nothing to it unasked', async () => {
  const store = await startStore();
  onTestFinished(() => store.close());
  const name = `${await store.createBucket()}/key`;
  await store.direct.put(name, 'theirs');
  const dev = spawnCli(['dev', '--port', '0'], store.env);
  onTestFinished(() => void dev.child.kill('SIGKILL'));
  const [, url] = await dev.printed(/Function URL +(\S+).*Ready/s);

  const client = new RawClient(url);
  await client.get(name);
  expect(await client.get(name)).toMatchObject({ cache: 'HIT', text: 'theirs' });
  expect(store.requests('').map(({ method }) => method)).toEqual(['GET']);
  const { status, stdout } = await dev.stop();
  expect(status).toBe(0);
  expect(stdout).not.toContain(store.env.UPSTREAM_SECRET_ACCESS_KEY);
});

it('dev says which port is in use, and how to choose another', async () => {
  const port = await takenPort();
  const { status, stderr } = await runCli(['dev', '--port', String(port)]);
  expect(stderr).toBe(`s3-cache: 127.0.0.1:${port} is in use. Choose other ports with --port.\n`);
  expect(status).toBe(1);
});

it.runIf(IS_LONG)('dev moves the status page to a free port if its usual one is in use', async () => {
  const port = await freePorts();
  const other = createServer().listen(port + 2, '127.0.0.1');
  onTestFinished(() => void other.close());
  const dev = spawnCli(['dev', '--port', String(port)], QUICK);
  onTestFinished(() => void dev.child.kill('SIGKILL'));
  const [, page] = await dev.printed(/Status page +(\S+)/);
  expect(new URL(page).port).not.toBe(String(port + 2));
  expect((await fetch(page)).status).toBe(200);
});
