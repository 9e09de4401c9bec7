// A client that takes the cache for an HTTP proxy puts a whole URL into the request line.

import { expect, onTestFinished, test } from 'vitest';
import { listen } from '../../lib/s3/server.ts';
import { exchange, RawClient, type RequestOptions } from '../rig/client.ts';
import { needs } from '../rig/stores.ts';
import { useSystem } from '../rig/system.ts';

const system = useSystem({ nodes: 0, env: { VIRTUAL_HOST_DOMAINS: 's3.test' } });

/** Signed for the host of `origin` unless the options name another, and sent to the cache. */
async function proxied(method: string, origin: string, name: string, options: RequestOptions = {}) {
  const { path, headers } = await new RawClient(origin).sign(method, name, options);
  return exchange(system.url, method, origin + path, headers, options.body);
}

test('every method works, on the same cached object as an ordinary request', async () => {
  const [origin, name] = ['http://s3.test:9000', `${system.newName()}/a b+é?#%2F`];
  expect((await proxied('PUT', origin, name, { body: 'text' })).status).toBe(200);
  await system.client.get(name);
  expect(await proxied('GET', origin, name)).toMatchObject({ status: 200, cache: 'HIT', text: 'text' });
  expect(await proxied('HEAD', origin, name)).toMatchObject({ status: 200, cache: 'HIT' });
  expect((await proxied('POST', origin, name, { query: { uploads: '' } })).text).toContain('<UploadId>');
  expect((await proxied('DELETE', origin, name)).status).toBe(204);
  expect((await system.client.get(name)).status).toBe(404);
});

test('the path is not tidied', async ({ skip }) => {
  needs({ skip }, 'untidy object keys');
  await proxied('PUT', 'http://s3.test', `${system.bucket}//a/../b`, { body: 'text' });
  expect((await system.store.direct.get(`${system.bucket}//a/../b`)).text).toBe('text');
});

test.each(['', '?prefix=a/b'])('no path is the root, with the query "%s"', async (query) => {
  const origin = `http://${system.bucket}.s3.test`;
  const { headers } = await new RawClient(origin).sign('GET', '', { query: query ? { prefix: 'a/b' } : {} });
  expect((await exchange(system.url, 'GET', origin + query, headers)).text).toContain(`<Name>${system.bucket}<`);
});

test('the host of the URL counts for the bucket and the signature, and the Host header does not', async () => {
  const [origin, host] = [`http://${system.bucket}.s3.test`, 'other.s3.test'];
  await system.client.put(`${system.bucket}/key`, 'text');
  expect((await proxied('GET', origin, 'key', { unsignedHeaders: { host } })).text).toBe('text');
  expect((await proxied('GET', origin, 'key', { headers: { host } })).code).toBe('SignatureDoesNotMatch');
});

test.each([
  ['HTTP://S3.test:80', 'S3.test'],
  ['https://s3.test:443', 's3.test'],
  ['http://s3.test:443', 's3.test:443'],
  ['http://[::1]:9000', '[::1]:9000'],
])('%s is signed as %s', async (origin, host) => {
  expect(
    (
      await proxied('HEAD', origin, system.bucket, {
        headers: { host },
        unsignedHeaders: { host: origin.replace(/.*\//, '') },
      })
    ).status,
  ).toBe(200);
});

test.each(['http://user@s3.test/b/k', 'http:///b/k', 'ftp://s3.test/b/k', '*'])('%s is refused', async (target) => {
  expect(await exchange(system.url, 'GET', target)).toMatchObject({ status: 400, code: 'InvalidRequest' });
});

test('the host that is named gets no request', async () => {
  let visits = 0;
  const elsewhere = await listen(async () => ({ status: 200, headers: { visits: String(++visits) } }), {
    address: { host: '127.0.0.1', port: 0 },
  });
  onTestFinished(() => elsewhere.close());
  const [name, methods] = [system.newName(), ['PUT', 'GET', 'DELETE', 'OPTIONS']];
  for (const method of methods) await proxied(method, elsewhere.url, name, { body: '' });
  await expect(exchange(system.url, 'CONNECT', new URL(elsewhere.url).host)).rejects.toThrow('socket hang up');
  const store = new URL(system.store.env.UPSTREAM_ENDPOINT).host;
  expect(system.store.requests(name).map(({ method, url, headers }) => [method, url, headers.host])).toEqual(
    methods.map((method) => [method, `/${name}`, store]),
  );
  expect(visits).toBe(0);
});
