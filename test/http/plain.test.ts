// What node:http does for its own requests must hold for those that go around it.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { connect } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import type { HttpHandler, HttpResponse } from '../../lib/http/message.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { listen, type S3ServerOptions } from '../../lib/s3/server.ts';
import { rawConnection } from '../rig/socket.ts';
import { gate } from '../rig/store.ts';

const get = (path: string) => `GET ${path} HTTP/1.1\r\nHost: h\r\n\r\n`;
const sized = (body: Buffer, headers = {}): HttpResponse => ({
  status: 200,
  headers: { ...headers, 'content-length': String(body.length) },
  body,
});

/** The first request of a connection is never plain, so each connection here has had one. */
async function serving(handler: HttpHandler, options: Partial<S3ServerOptions> = {}) {
  const server = await listen(
    async (request) => (request.path === '/first' ? sized(Buffer.from('!')) : handler(request)),
    {
      address: { host: '127.0.0.1', port: 0 },
      ...options,
    },
  );
  onTestFinished(() => server.close());
  async function connection() {
    const opened = await rawConnection(server.url);
    opened.socket.write(get('/first'));
    await opened.receive(/!$/);
    return opened;
  }
  return { server, connection };
}

test('a stop closes idle connections, and lets a request finish', async () => {
  const [asked, answer] = [gate(), gate()];
  const { server, connection } = await serving(async () => {
    asked.open();
    return answer.opened.then(() => sized(Buffer.from('done')));
  });
  const [idle, busy] = [await connection(), await connection()];
  busy.socket.write(get('/'));
  await asked.opened;
  const stopped = server.close(10_000);
  await idle.closed.then(() => setTimeout(120));
  answer.open();
  expect(await busy.closed).toMatch(/Connection: close\r\n\r\ndone$/);
  await stopped;
});

test('requests that arrive during an answer wait their turn, and one past the limit is refused', async () => {
  const [asked, answer] = [gate(), gate()];
  const handler: HttpHandler = async ({ path }) => {
    asked.open();
    if (path === '/1') await answer.opened;
    return sized(Buffer.from(`<${path}>`));
  };
  const { connection } = await serving(handler, { maxRequests: 1 });
  const [eager, other] = [await connection(), await connection()];
  eager.socket.write(get('/1'));
  await asked.opened;
  eager.socket.write(get('/2'));
  other.socket.write(get('/3'));
  await other.receive(/503 .*SlowDown/s);
  answer.open();
  expect((await eager.receive(/<\/2>/)).match(/<.*?>/g)).toEqual(['</1>', '</2>']);
});

test('a header with a line break cuts the connection, and a client that leaves is heard of', async () => {
  const gone = gate();
  const { connection } = await serving(async ({ path, signal }) => {
    if (path === '/wait') await new Promise<void>((resolve) => signal?.onCancel(resolve)).then(gone.open);
    return sized(Buffer.from('x'), { a: 'b\r\nset-cookie: c' });
  });
  const [split, leaving] = [await connection(), await connection()];
  split.socket.write(get('/'));
  expect(await split.closed).toBe('');
  leaving.socket.write(get('/wait'), () => leaving.socket.destroy());
  await gone.opened;
});

test.each<[string, HttpResponse]>([
  ['whole', sized(Buffer.alloc(32 * MiB))],
  ['streamed', { status: 200, headers: {}, body: (write) => write(Buffer.alloc(32 * MiB)) }],
])('a client that does not take a %s answer is dropped', async (_, response) => {
  const { socket } = await (await serving(async () => response, { clientTimeoutMs: 200 })).connection();
  socket.pause().write(get('/'));
  await setTimeout(500);
  socket.resume();
  await vi.waitUntil(() => socket.destroyed, 5000);
  expect(socket.bytesRead).toBeLessThan(32 * MiB);
});

test('a small answer that has to wait for its client is not overwritten by the next', async () => {
  let answers = 0;
  const { server, connection } = await serving(async ({ path }) => {
    answers++;
    return sized(Buffer.alloc(16 * KiB, path.slice(1)));
  });
  const slow = connect({ ...server.address, noDelay: true });
  onTestFinished(() => void slow.destroy());
  slow.write(get('/first'));
  await once(slow, 'data').then(() => slow.pause());
  // One at a time, until the buffers are full and the server stops reading.
  let asked = 0;
  while (answers === asked && asked < 2000)
    await setTimeout(
      2,
      slow.write(get('/A'), () => asked++),
    );
  const other = await connection();
  other.socket.write(get('/Z'));
  await other.receive(/Z{16384}/);
  let received = '';
  slow.setEncoding('latin1').on('data', (text) => {
    received += text;
  });
  slow.resume();
  await vi.waitUntil(() => received.split('\r\n\r\n').length > asked, 10_000);
  expect([asked < 2000, received.includes('ZZ')]).toEqual([true, false]);
});

test('prompt answers arrive whole at a client that reads late, although the kernel takes some only in part', async () => {
  const bodies = [0, 1, 2].map(() => randomBytes(6 * MiB));
  const server = await listen(
    ({ path }) => {
      const body = bodies[Number(path.slice(1))] ?? Buffer.from('first');
      return { status: 200, headers: { 'content-length': String(body.length) }, body };
    },
    { address: { host: '127.0.0.1', port: 0 } },
  );
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  onTestFinished(() => server.close().then(() => agent.destroy()));
  const read = async (path: string) => {
    const [response] = await once(http.get(`${server.url}/${path}`, { agent }), 'response');
    await setTimeout(20);
    return Buffer.concat(await response.toArray());
  };
  // A connection's first request goes to node:http.
  await read('first');
  for (const [i, body] of bodies.entries()) expect((await read(String(i))).equals(body)).toBe(true);
});
