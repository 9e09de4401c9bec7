// How a write's body goes to the store. The stores here speak HTTP by hand, so that nothing answers Expect for them.
import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { rawConnection, requestHead } from '../rig/socket.ts';
import { useSystem } from '../rig/system.ts';

const system = useSystem({ nodes: 0 });
const ASKING = { unsignedHeaders: { expect: '100-continue' } };
const REFUSAL = '<Error><Code>AccessDenied</Code></Error>';
const answer = (status: number, body = '') => `HTTP/1.1 ${status} X\r\nContent-Length: ${body.length}\r\n\r\n${body}`;

/** Answers 200 to each whole request if it `accepts`, and says nothing before that unless `onHead` does. */
async function before(onHead: (socket: Socket, asks: boolean) => unknown = () => {}, accepts = true) {
  const seen = { connections: 0, requests: 0, asked: 0 };
  const server = createServer((socket) => {
    let [head, missing] = ['', 0];
    seen.connections++;
    onTestFinished(() => void socket.destroy());
    socket.setEncoding('latin1').on('error', () => {});
    socket.on('data', (text: string) => {
      if (missing > 0) missing -= text.length;
      else {
        head += text;
        const end = head.indexOf('\r\n\r\n') + 4;
        if (end < 4) return;
        const asks = /^expect:/im.test(head);
        missing = end + Number(/^content-length: (\d+)/im.exec(head)?.[1] ?? 0) - head.length;
        head = '';
        seen.requests++;
        if (asks) seen.asked++;
        onHead(socket, asks);
      }
      if (accepts && missing === 0 && socket.writable) socket.write(answer(200));
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const { port } = server.address() as AddressInfo;
  const { client } = await system.addFrontEnd({ UPSTREAM_ENDPOINT: `http://127.0.0.1:${port}` });
  return { client, seen };
}

test('a write costs one round trip, on a connection that is open already', async () => {
  const { client, seen } = await before();
  const list = '<Delete><Object><Key>k</Key></Object></Delete>';
  const answers = [
    await client.head('b'),
    await client.put('b/k', 'small'),
    await client.put('b/k', 'small', ASKING),
    await client.put('b/k', 'small', { headers: { 'if-none-match': '*' } }),
    await client.send('POST', 'b', { query: { delete: '' }, body: list }),
    await client.put('b/k', '<Tagging/>', { query: { tagging: '' } }),
    await client.put('b/k', Buffer.alloc(MiB)),
  ];
  expect(answers.map(({ status }) => status)).toEqual(answers.map(() => 200));
  expect(seen).toEqual({ connections: 1, requests: answers.length, asked: 0 });
});

test('a write takes a new connection after a freeze, in which no timer ran', async () => {
  const { client, seen } = await before();
  await client.put('b/k', 'first');
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 5000 });
  onTestFinished(() => void vi.useRealTimers());
  expect([(await client.put('b/k', 'second')).status, seen.connections]).toEqual([200, 2]);
});

test.each([
  ['answers Expect with 417', (socket: Socket, asks: boolean) => asks && socket.end(answer(417))],
  ['ignores Expect', undefined],
])('a proxy that %s is asked only for a client that asks, and only once', async (_, onHead) => {
  const { client, seen } = await before(onHead);
  const body = Buffer.alloc(100 * KiB);
  expect([(await client.put('b/k', body)).status, seen.asked]).toEqual([200, 0]);
  for (const _ of [1, 2]) expect([(await client.put('b/k', body, ASKING)).status, seen.asked]).toEqual([200, 1]);
});

test('a client that asks first is refused before it has sent its body', async () => {
  const { client } = await before((socket) => socket.end(answer(403, REFUSAL)));
  const { socket, receive } = await rawConnection(client.url);
  socket.write(requestHead('PUT', await client.sign('PUT', 'b/k', { ...ASKING, body: Buffer.alloc(MiB) })));
  expect(await receive(/<\/Error>/)).toMatch(/^HTTP\/1.1 403 /);
});

test('a connection is not used again after a refusal, since the store may have left the body unread', async () => {
  const { client, seen } = await before((socket) => setTimeout(() => socket.write(answer(403, REFUSAL)), 50), false);
  for (const _ of [1, 2]) expect((await client.put('b/k', Buffer.alloc(100 * KiB))).code).toBe('AccessDenied');
  expect(seen.connections).toBe(2);
});

test.each<[string, (socket: Socket) => unknown]>([
  ['reads on', (socket) => socket.write(answer(403, REFUSAL))],
  ['stops reading', (socket) => socket.pause().write(answer(403, REFUSAL))],
  ['closes at once', (socket) => socket.write(answer(403, REFUSAL), () => socket.destroy())],
  ['resets at once', (socket) => socket.write(answer(403, REFUSAL), () => socket.resetAndDestroy())],
])('the early refusal of a large body reaches the client, from a store that then %s', async (_, refuse) => {
  const { client } = await before(refuse, false);
  const [body, headers] = [Buffer.alloc(4 * MiB), { 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD' }];
  for (let i = 0; i < 5; i++) expect((await client.put('b/k', body, { headers })).code).toBe('AccessDenied');
});
