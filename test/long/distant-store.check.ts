// A handshake is slow here because the store is frozen with a full queue, so the kernel drops each attempt to connect.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { resolveTestNames } from '../rig/names.ts';
import { systemForTest } from '../rig/system.ts';

const STORE = `const server = require('node:http').createServer((_, response) => response.setHeader('etag', '"1"').end('far'));
server.listen({ host: process.argv[1], port: Number(process.argv[2]), backlog: 1 }, () => console.log(server.address().port));`;

async function frozenStore(host: string, wantedPort = 0) {
  const child = spawn(process.execPath, ['-e', STORE, host, String(wantedPort)], { env: {} });
  onTestFinished(() => void child.kill('SIGKILL'));
  const port = Number(String(await once(child.stdout, 'data')));
  child.kill('SIGSTOP');
  for (let queued = 0; queued < 4; queued++) {
    const socket = connect(port, host).on('error', () => {});
    onTestFinished(() => void socket.destroy());
  }
  return { port, thaw: () => child.kill('SIGCONT') };
}

test('a store is reached whose first address takes a second to answer, and whose second refuses', async () => {
  const { port, thaw } = await frozenStore('127.0.0.1');
  resolveTestNames(['127.0.0.1', '127.0.0.2']);
  const { client } = await systemForTest({ nodes: 0, env: { UPSTREAM_ENDPOINT: `http://store.test:${port}` } });
  setTimeout(thaw, 900);
  expect(await client.get('b/a')).toMatchObject({ text: 'far', cache: 'MISS' });
});

test('an address that never answers does not keep the next from being tried', async () => {
  const { store, addFrontEnd, newName } = await systemForTest({ nodes: 0 });
  const { port } = await frozenStore('127.0.0.2', Number(new URL(store.env.UPSTREAM_ENDPOINT).port));
  resolveTestNames(['127.0.0.2', '127.0.0.1']);
  const { client } = await addFrontEnd({ UPSTREAM_ENDPOINT: `http://store.test:${port}` });
  expect((await client.get(newName())).code).toBe('NoSuchKey');
});

test('a store that no address reaches counts as silent', async () => {
  const { port } = await frozenStore('127.0.0.1');
  const env = { UPSTREAM_ENDPOINT: `http://127.0.0.1:${port}`, UPSTREAM_TIMEOUT_SECONDS: '0.2' };
  const { client, logs } = await systemForTest({ nodes: 0, env });
  expect((await client.get('b/a')).status).toBe(503);
  expect(JSON.stringify(logs)).toContain('silent for 200 ms');
});
