// What lib/grpc owes to any client and any server, with no fleet behind it.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { connect, constants, createServer as createHttp2Server } from 'node:http2';
import { connect as connectTcp, createServer } from 'node:net';
import { PassThrough } from 'node:stream';
import { promisify } from 'node:util';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { gzipSync } from 'node:zlib';
import * as grpc from '@grpc/grpc-js';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { CHANGE, EXCHANGE, PING } from '../../lib/fleet/grpc/contract.ts';
import { Channel } from '../../lib/grpc/channel.ts';
import { GrpcError, readMessages, STATUS } from '../../lib/grpc/framing.ts';
import { addHealth } from '../../lib/grpc/health.ts';
import { Server, unary } from '../../lib/grpc/server.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { freePort } from '../../lib/net/address.ts';
import { IS_LONG } from '../rig/long.ts';
import { gate } from '../rig/store.ts';

const [CHECK, WATCH] = ['/grpc.health.v1.Health/Check', '/grpc.health.v1.Health/Watch'];
const WITH_TOKEN = { authorization: 'Bearer token' };
const PONG = { leaseless: true, listPrefixes: [] };

/** Ping is answered at once, Change when `changes` opens, and Exchange with an empty message for each. */
async function startServer(port = 0) {
  const server = new Server();
  const [changes, seen] = [gate(), { headers: [] as object[], changes: 0, closed: 0 }];
  const guarded = (handler) => (call) => {
    if (call.headers.authorization !== WITH_TOKEN.authorization) throw new GrpcError(STATUS.unauthenticated, 'Who?');
    seen.headers.push(call.headers);
    return handler(call);
  };
  addHealth(server, 'service')(true);
  server.add(PING, guarded(unary(async () => PONG)));
  server.add(CHANGE, guarded(unary(() => changes.opened.then(() => ({}), void seen.changes++))));
  server.add(
    EXCHANGE,
    guarded(({ send, end }) => ({ receive: () => send({}), drained: end, closed: () => seen.closed++ })),
  );
  onTestFinished(() => server.close());
  const bound = await server.listen({ host: '127.0.0.1', port });
  return { server, changes, seen, port: bound, address: `127.0.0.1:${bound}` };
}

function channelTo(address: string) {
  const channel = new Channel(address);
  onTestFinished(() => channel.close());
  return channel;
}

function libraryClient(address: string) {
  const client = new grpc.Client(address, grpc.credentials.createInsecure(), { 'grpc.use_local_subchannel_pool': 1 });
  onTestFinished(() => client.close());
  const [same, token] = [(bytes) => bytes, grpc.Metadata.fromHttp2Headers(WITH_TOKEN)];
  return {
    call: (path, bytes = Buffer.alloc(0)) =>
      promisify(client.makeUnaryRequest).call(client, path, same, same, bytes, token),
    open: (path) => client.makeBidiStreamRequest(path, same, same, token),
  };
}

function framed(message: Buffer, { compressed = false, length = message.length } = {}) {
  const prefix = Buffer.from([Number(compressed), 0, 0, 0, 0]);
  prefix.writeUInt32BE(length, 1);
  return Buffer.concat([prefix, message]);
}
const EMPTY = framed(Buffer.alloc(0));

/** A client that never ends its side of a call, so `status` resolves only once the server has hung up. */
function rawClient(address: string, settings = {}) {
  const session = connect(`http://${address}`, { settings }).on('error', () => {});
  onTestFinished(() => session.destroy());
  const send = (path: string, bytes: Buffer, headers = {}) => {
    const stream = session.request({
      ':method': 'POST',
      ':path': path,
      'content-type': 'application/grpc',
      ...headers,
    });
    const got: Record<string, unknown> = {};
    const note = (fields) => Object.assign(got, fields);
    stream
      .on('response', note)
      .on('trailers', note)
      .on('error', () => {})
      .resume()
      .write(bytes);
    // Node 20 spins for ever if a session with other streams is destroyed in the very turn in which one was reset.
    const status = new Promise((resolve) =>
      stream.on('close', () => setImmediate(resolve, Number(got['grpc-status']))),
    );
    return { stream, got, status };
  };
  return { session, send };
}

describe('a caller with no token', () => {
  const zipped = framed(gzipSync(Buffer.alloc(512 * KiB)), { compressed: true });

  test.each([
    ['a short message that unpacks to a long one', WATCH, zipped, {}, STATUS.resourceExhausted],
    ['the start of a long message', WATCH, framed(EMPTY, { length: 2 * KiB }), {}, STATUS.resourceExhausted],
    ['long headers', WATCH, EMPTY, { padding: 'x'.repeat(5 * KiB) }, STATUS.resourceExhausted],
    ['a second message to Watch', WATCH, Buffer.concat([EMPTY, EMPTY]), {}, STATUS.unimplemented],
    ['a second message to Check', CHECK, Buffer.concat([EMPTY, EMPTY]), {}, STATUS.unimplemented],
    ['messages to a method that needs the token', EXCHANGE.path, zipped, {}, STATUS.unauthenticated],
    ['messages to no method', '/other', zipped, {}, STATUS.unimplemented],
  ])('is refused and hung up on for %s', async (_, path, bytes, headers, status) => {
    const { address } = await startServer();
    expect(await rawClient(address).send(path, bytes, headers).status).toBe(status);
  });

  test.each([
    ['watches', WATCH, EMPTY],
    ['unfinished messages', CHECK, EMPTY.subarray(0, 3)],
  ])('loses the oldest of more than 256 %s, though it reads no reply', async (_, path, bytes) => {
    const { address } = await startServer();
    const calls: ReturnType<ReturnType<typeof rawClient>['send']>[] = [];
    for (let connection = 0; connection < 3; connection++) {
      const { send } = rawClient(address, { initialWindowSize: 0 });
      for (let i = 0; i < 90; i++) calls.push(send(path, bytes));
      await send('/other', EMPTY).status;
    }
    await calls[13].status;
    expect(calls.map(({ stream }) => stream.rstCode === constants.NGHTTP2_ENHANCE_YOUR_CALM)).toEqual(
      calls.map((_, index) => index < 14),
    );
    expect(await libraryClient(address).call(CHECK)).toEqual(Buffer.from([8, 1]));
  });

  test.runIf(IS_LONG)('leaves nothing in memory of the calls that it has lost', async () => {
    const { server, address } = await startServer();
    const calls: WeakRef<object>[] = [];
    const keep = ({ headers }) => ({ receive: () => void calls.push(new WeakRef(headers)) });
    server.add({ ...PING, path: '/open' }, keep, 'public');
    for (let connection = 0; connection < 8; connection++) {
      const { send } = rawClient(address);
      for (let i = 0; i < 90; i++) send('/open', EMPTY);
      await send('/other', EMPTY).status;
    }
    setFlagsFromString('--expose-gc');
    await vi.waitFor(() => {
      runInNewContext('gc')();
      expect(calls.filter((call) => call.deref()).length).toBeLessThan(300);
    }, 5000);
    expect(calls).toHaveLength(720);
  });

  test('may have 100 streams, and a caller with the token as many as it needs', async () => {
    const { address, seen } = await startServer();
    const { session, send } = rawClient(address);
    await send(PING.path, EMPTY).status;
    expect(session.remoteSettings).toMatchObject({ maxConcurrentStreams: 100, maxHeaderListSize: 16 * KiB });
    for (let i = 0; i < 150; i++) send(EXCHANGE.path, EMPTY, WITH_TOKEN);
    await vi.waitUntil(() => seen.headers.length === 150, 10_000);
  });

  test.runIf(IS_LONG)('is sent away after a thousand calls', async () => {
    const { session, send } = rawClient((await startServer()).address);
    const away = once(session, 'goaway');
    for (let i = 0; i <= 1000; i++) send('/other', EMPTY);
    expect((await away).slice(0, 2)).toEqual([constants.NGHTTP2_NO_ERROR, 2001]);
  });

  test.runIf(IS_LONG)(
    'loses its oldest connection to the 1,025th, and a caller with the token loses none',
    async () => {
      const { address, port } = await startServer();
      const trusted = rawClient(address).send(EXCHANGE.path, EMPTY, WITH_TOKEN).stream;
      await once(trusted, 'data');
      const closed: number[] = [];
      for (let i = 0; i < 1025; i++) {
        const socket = connectTcp(port, '127.0.0.1').on('error', () => {});
        await once(
          socket.on('close', () => closed.push(i)),
          'data',
        );
      }
      expect(await channelTo(address).call(PING, 'token', {}, 10_000)).toEqual(PONG);
      await vi.waitFor(() => expect(closed).toEqual([0, 1]), 10_000);
      trusted.write(EMPTY);
      await once(trusted, 'data');
    },
  );

  test('cannot make the start of a message hold on to the reads that brought it', () => {
    const [stream, take] = [new PassThrough(), vi.fn()];
    readMessages(stream as never, take, expect.fail);
    for (const byte of framed(Buffer.from('abc'))) stream.emit('data', Buffer.alloc(64 * KiB, byte).subarray(0, 1));
    expect(take.mock.calls[0][0].parts.map(({ buffer }) => buffer.byteLength)).toEqual([2, 64 * KiB]);
  });

  test('is told so, and not that the server is unreachable, however long its request', async () => {
    const channel = channelTo((await startServer()).address);
    for (const names of [[], ['x'.repeat(MiB)]])
      await expect(channel.call(CHANGE, 'wrong', { names }, 10_000)).rejects.toMatchObject({ code: 16 });
  });
});

describe('the server', () => {
  test('tells grpc-js that a message is too large', async () => {
    const { call } = libraryClient((await startServer()).address);
    await expect(call(CHECK, Buffer.alloc(2 * KiB))).rejects.toMatchObject({ code: 8 });
    await expect(call(PING.path, Buffer.alloc(32 * MiB + 1))).rejects.toMatchObject({ code: 8 });
  });

  test('answers 415 to what is not gRPC', async () => {
    const { send } = rawClient((await startServer()).address);
    const { got, status } = send(PING.path, EMPTY, { ...WITH_TOKEN, 'content-type': 'application/grpc-web' });
    await status;
    expect(got[':status']).toBe(415);
  });

  test('ends a call at its grpc-timeout, and tells the handler', async () => {
    const { address, seen } = await startServer();
    const { send } = rawClient(address);
    const within = (timeout) => send(EXCHANGE.path, EMPTY, { ...WITH_TOKEN, 'grpc-timeout': timeout });
    const [patient, ...others] = ['99999999H', '20m', '20000u', 'soon'].map(within);
    expect(await Promise.all(others.map(({ status }) => status))).toEqual([4, 4, 13]);
    await vi.waitUntil(() => seen.closed === 2);
    expect(patient.stream.closed).toBe(false);
  });

  test('stops with GOAWAY, finishes a call of grpc-js that has begun, and gives its streams a status', async () => {
    const { server, address, changes, seen } = await startServer();
    const [{ call, open }, { session }] = [libraryClient(address), rawClient(address)];
    const [change, stream] = [call(CHANGE.path), open(EXCHANGE.path)];
    stream.write(Buffer.alloc(0));
    await Promise.all([once(stream, 'data'), once(session, 'remoteSettings'), vi.waitUntil(() => seen.changes)]);

    const stopped = server.stop(60_000);
    const [[code], [error]] = await Promise.all([once(session, 'goaway'), once(stream, 'error')]);
    expect([code, error.code, error.details]).toEqual([constants.NGHTTP2_NO_ERROR, 14, 'The server is stopping']);
    changes.open();
    expect(await change).toHaveLength(0);
    await stopped;
  });
});

describe('a channel', () => {
  async function listening(server) {
    onTestFinished(() => void server.close());
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return `127.0.0.1:${server.address().port}`;
  }

  test('resets no call that succeeds, and neither does the server', async () => {
    const { port } = await startServer();
    const captures: Buffer[][] = [];
    const relay = createServer({ noDelay: true }, (near) => {
      const far = connectTcp({ port, host: '127.0.0.1', noDelay: true });
      for (const [from, to] of [
        [near, far],
        [far, near],
      ]) {
        const chunks: Buffer[] = [];
        captures.push(chunks);
        from.on('data', (chunk) => chunks.push(chunk)).on('error', () => {});
        from.pipe(to);
      }
    });
    const channel = channelTo(await listening(relay));
    for (let i = 0; i < 20; i++) {
      await channel.call(PING, 'token', {}, 10_000);
      await new Promise((ended) => channel.open(EXCHANGE, 'token', { receive() {}, ended }).end());
    }
    const [PREFACE_BYTES, HEADERS, RST_STREAM] = [24, 1, 3];
    const types = captures.flatMap((chunks, index) => {
      const [bytes, found] = [Buffer.concat(chunks), [] as number[]];
      for (let at = index % 2 ? 0 : PREFACE_BYTES; at < bytes.length; at += 9 + bytes.readUIntBE(at, 3))
        found.push(bytes[at + 3]);
      return found;
    });
    expect([HEADERS, RST_STREAM].map((type) => types.filter((it) => it === type).length)).toEqual([100, 0]);
  });

  test('sends its deadline, and ends its calls when it is closed', async () => {
    const { address, seen } = await startServer();
    const channel = channelTo(address);
    const change = channel.call(CHANGE, 'token', {}, 60_000);
    await vi.waitUntil(() => seen.changes, 10_000);
    expect(seen.headers).toMatchObject([{ 'grpc-timeout': expect.stringMatching(/^[56]\d{4}m$/) }]);
    channel.close();
    await expect(change).rejects.toMatchObject({ code: STATUS.unavailable });
  });

  test('reaches a server that was down at its very next call', async () => {
    const port = await freePort();
    const channel = channelTo(`name@127.0.0.1:${port}`);
    await expect(channel.call(PING, 'token', {}, 10_000)).rejects.toMatchObject({ code: STATUS.unavailable });
    await startServer(port);
    expect(await channel.call(PING, 'token', {}, 10_000)).toEqual(PONG);
  });

  test.each([
    ['is reset', (stream) => stream.close(constants.NGHTTP2_INTERNAL_ERROR)],
    ['is told to calm down', (stream) => stream.close(constants.NGHTTP2_ENHANCE_YOUR_CALM)],
    ['loses its connection', (stream) => stream.session.destroy()],
    ['is answered by a web server', (stream) => stream.respond({ ':status': 404 }, { endStream: true })],
  ])('takes the server for unavailable when a call %s', async (_, answer) => {
    const server = createHttp2Server().on('stream', (stream) => answer(stream.on('error', () => {})));
    const call = channelTo(await listening(server)).call(PING, 'token', {}, 10_000);
    await expect(call).rejects.toMatchObject({ code: STATUS.unavailable });
  });

  test('loads grpc-js for its first unary call, outside the deadline, uses no proxy, and lets the process end', async () => {
    const { address, seen } = await startServer();
    const script = `
      import { createRequire } from 'node:module';
      import { EXCHANGE, PING } from './lib/fleet/grpc/contract.ts';
      import { Channel } from './lib/grpc/channel.ts';
      const isLoaded = () => Object.keys(createRequire(import.meta.url).cache).some((it) => it.includes('grpc-js'));
      const [channel, alive] = [new Channel('${address}'), setInterval(() => {}, 1000)];
      await new Promise((receive) => channel.open(EXCHANGE, 'token', { receive, ended() {} }).send({}));
      const [before, now] = [isLoaded(), Date.now];
      // The load seems to take a minute.
      Date.now = () => now() + (isLoaded() ? 60_000 : 0);
      console.log(before, (await channel.call(PING, 'token', {}, 20_000)).leaseless, isLoaded());
      clearInterval(alive);`;
    const env = { grpc_proxy: `http://127.0.0.1:${await freePort()}` };
    const args = ['--import=tsx', '--input-type=module', '--eval', script];
    expect((await promisify(execFile)(process.execPath, args, { env })).stdout).toBe('false true true\n');
    expect(seen.headers.at(-1)).toMatchObject({ 'user-agent': expect.stringContaining('grpc-node-js') });
  });
});
