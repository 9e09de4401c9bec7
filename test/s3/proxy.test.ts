// The stores here are named store.test, which only the test's own proxy can find.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import { type AddressInfo, connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { listen } from '../../lib/s3/server.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { storesOf } from '../../lib/settings/store.ts';
import { MemoryS3 } from '../../sandbox/s3/memory-s3.ts';
import { sandboxHandler } from '../../sandbox/s3/server.ts';
import { writeCertificate } from '../rig/certificate.ts';
import { spawnServe } from '../rig/cli.ts';
import { RawClient } from '../rig/client.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { STORE_KEY } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';

const AUTHORISED = `Basic ${btoa('user:p@ss50%off')}`;

async function behindProxy(storeUrl: string, password = 'p%40ss50%off') {
  const { env: files } = writeCertificate(temporaryFolder());
  const isSecure = storeUrl.startsWith('https');
  const tls = isSecure ? { cert: readFileSync(files.TLS_CERT_FILE), key: readFileSync(files.TLS_KEY_FILE) } : undefined;
  const store = await listen(sandboxHandler(new MemoryS3(['b'])), { address: { host: '127.0.0.1', port: 0 }, tls });
  const asked: string[] = [];
  const proxy = http.createServer((incoming, outgoing) => {
    const { 'proxy-authorization': given, expect: _, ...headers } = incoming.headers;
    asked.push(`${incoming.method} ${incoming.url}`);
    if (given !== AUTHORISED) return void outgoing.writeHead(407).end();
    const options = { ...store.address, method: incoming.method, path: incoming.url?.slice(storeUrl.length), headers };
    incoming.pipe(http.request(options, (it) => it.pipe(outgoing.writeHead(it.statusCode as number, it.headers))));
  });
  proxy.on('connect', ({ url, headers }, socket) => {
    asked.push(`CONNECT ${url}`);
    socket.on('error', () => {});
    if (headers['proxy-authorization'] !== AUTHORISED) return void socket.end('HTTP/1.1 404 No\r\n\r\n');
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    socket.pipe(connect(store.address).on('error', () => socket.destroy())).pipe(socket);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  const server = await spawnServe({
    ...CLIENT_ENV,
    UPSTREAM_ENDPOINT: storeUrl,
    UPSTREAM_ACCESS_KEY_ID: STORE_KEY.accessKeyId,
    UPSTREAM_SECRET_ACCESS_KEY: STORE_KEY.secretAccessKey,
    NODE_EXTRA_CA_CERTS: files.TLS_CERT_FILE,
    [isSecure ? 'HTTPS_PROXY' : 'http_proxy']:
      `http://user:${password}@127.0.0.1:${(proxy.address() as AddressInfo).port}`,
  });
  onTestFinished(async () => {
    await server.stop('SIGKILL');
    proxy.close();
    await store.close();
  });
  return { client: new RawClient(server.url), asked, output: server.output };
}

test.each([
  ['http://store.test', 'GET http://store.test/b/a//b'],
  ['https://store.test', 'CONNECT store.test:443'],
])('%s is reached through the proxy, on connections that are kept', async (storeUrl, expected) => {
  const { client, asked } = await behindProxy(storeUrl);
  const body = Buffer.alloc(2 * MiB, 'x');
  for (let round = 0; round < 3; round++) {
    expect((await client.put('b/a//b', body)).status).toBe(200);
    expect((await client.get('b/a//b')).body.equals(body)).toBe(true);
  }
  expect(asked).toContain(expected);
  expect(asked.filter((line) => line.startsWith('CONNECT')).length).toBeLessThan(3);
});

test.each([
  ['http://store.test', 'wrong', 'The proxy answered 407'],
  ['https://store.test', 'wrong', 'The proxy answered 404'],
  ['https://other.test', undefined, 'altnames'],
])("with %s and the password %s, the client gets 503 and the log says '%s'", async (storeUrl, password, cause) => {
  const { client, output } = await behindProxy(storeUrl, password);
  expect((await client.get('b/a')).code).toBe('ServiceUnavailable');
  await expect.poll(() => output.stdout).toContain(cause);
  expect(output.stdout).not.toContain('wrong');
});

test.each([
  ['https://s3.example.com', '', true],
  ['https://s3.example.com', 'ample.com,s3.example.com:80, 10.0.0.0/8', true],
  ['https://s3.example.com', 'a, .Example.com', false],
  ['https://s3.example.com', '*.example.com:443', false],
  ['https://example.com', 'example.com', false],
  ['https://s3.example.com', '*', false],
  ['https://10.1.2.3', '10.0.0.0/8', false],
  ['https://11.1.2.3', '10.0.0.0/8,2.3,::/0,1.0.0.0/99', true],
  ['https://[fd00::1]:9000', '[fd00::1]:9000', false],
  ['https://[fd00::1]', 'fd00::/8', false],
  ['https://localhost', '', false],
  ['https://[::1]', '', false],
  ['https://127.0.0.2', '', false],
  ['http://s3.example.com', '', false],
])('%s with NO_PROXY=%s goes through HTTPS_PROXY: %s', (UPSTREAM_ENDPOINT, NO_PROXY, isProxied) => {
  const [store] = storesOf(loadSettings({ UPSTREAM_ENDPOINT, NO_PROXY, HTTPS_PROXY: 'proxy:3128' }, 'node'));
  expect(store.proxy?.href).toBe(isProxied ? 'http://proxy:3128/' : undefined);
});
