// Our gRPC against grpc-js, which the first release and other people's programs use.

import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { crc32 } from 'node:zlib';
import * as grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import fc from 'fast-check';
import { service as healthService } from 'grpc-health-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { systemClock } from '../../lib/async/clock.ts';
import { EXCHANGE } from '../../lib/fleet/grpc/contract.ts';
import { GrpcPeer } from '../../lib/fleet/grpc/grpc-peer.ts';
import { Channel } from '../../lib/grpc/channel.ts';
import { readMessages } from '../../lib/grpc/framing.ts';
import { joined, KiB, MiB, Rope } from '../../lib/memory/bytes.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import type { ProtoGrpcType } from '../../proto/generated/cache.ts';
import { digest } from '../rig/client.ts';
import { PLAIN_READ } from '../rig/plain-read.ts';
import { systemForTest, useSystem } from '../rig/system.ts';

const definition = loadSync('proto/cache.proto', { longs: Number, enums: String, defaults: true });
const { CacheNode } = (grpc.loadPackageDefinition(definition) as unknown as ProtoGrpcType).s3cache.v1;
const token = grpc.Metadata.fromHttp2Headers({ authorization: 'Bearer test-token' });

function dial(Client, address, options = {}) {
  const client = new Client(address, grpc.credentials.createInsecure(), options);
  onTestFinished(() => client.close());
  return Object.assign(client, { ask: (method, ...given) => promisify(client[method]).call(client, ...given) });
}

describe('a client of grpc-js', () => {
  const system = useSystem({ nodes: 1 });
  const client = (options = {}) => dial(CacheNode, system.nodes[0]?.address, options);

  test.each([0, 1, 2])('has every call answered, with compression %i', async (algorithm) => {
    const [name, body] = [system.newName(), randomBytes(MiB + 100)];
    await system.client.put(name, body).then(() => system.client.get(name));
    const node = client({ 'grpc.default_compression_algorithm': algorithm });
    expect(await node.ask('Ping', {}, token)).toEqual({ leaseless: false, listPrefixes: [] });
    expect((await node.ask('Stats', { hottest: 9 }, token)).hottest).toContainEqual({ name, reads: 1 });
    const { content, blockSize } = (await node.ask('Inspect', { name }, token)).entry.head;

    const stream = node.Exchange(token);
    const block = (id, start, end) => ({ id, blocks: { action: 'send', name, content, blockSize, start, end } });
    stream.end({ questions: [block(1, MiB, body.length), block(2, 0, MiB), block(3, 5, 10)] });
    const answers = (await stream.toArray()).flatMap((batch) => batch.answers);
    expect(digest(Buffer.concat([1, 2, 3].map((id) => answers.find((it) => it.id === id).blocks.data)))).toBe(
      digest(Buffer.concat([body.subarray(MiB), body.subarray(0, MiB), body.subarray(5, 10)])),
    );
    expect(await node.ask('Change', { names: [name] }, token)).toEqual({ refusal: null, listed: [] });
    expect((await system.client.get(name)).cache).toBe('MISS');
  });

  test('is told of a wrong token, an unknown method and a message that is none', async () => {
    const node = client();
    const raw = (path, bytes) => node.ask('makeUnaryRequest', path, () => bytes, String, {}, token);
    await expect(node.ask('Ping', {})).rejects.toMatchObject({ code: 16, details: 'FLEET_TOKEN is missing or wrong' });
    await expect(node.Exchange().toArray()).rejects.toMatchObject({ code: 16 });
    await expect(raw('/s3cache.v1.CacheNode/Other', Buffer.alloc(0))).rejects.toMatchObject({ code: 12 });
    await expect(raw('/s3cache.v1.CacheNode/Change', Buffer.from([10, 200]))).rejects.toMatchObject({ code: 13 });
    expect(await node.ask('Ping', {}, token)).toEqual({ leaseless: false, listPrefixes: [] });
  });

  test('is not read further while its answers are not', async () => {
    const name = system.newName();
    await system.client.put(name, randomBytes(64 * KiB)).then(() => system.client.get(name));
    const reads = vi.spyOn(system.nodes[0]?.node as never, 'read');
    const stream = client().Exchange(token);
    onTestFinished(() => stream.on('error', () => {}).cancel());
    // grpc-js holds its sender back only once it has been asked for a message.
    stream.read(0);
    for (let id = 1; id <= 400; id++)
      await setTimeout(1, stream.write({ questions: [{ id, read: { ...PLAIN_READ, name } }] }));
    expect(reads.mock.calls.length).toBeLessThan(200);
    let answered = 0;
    stream.on('data', ({ answers }) => {
      answered += answers.length;
    });
    await vi.waitUntil(() => answered === 400, 10_000);
  });
});

test('the standard health service needs no token, and tells a watcher when the node stops', async () => {
  const { nodes } = await systemForTest({ nodes: 1 });
  const health = dial(grpc.makeClientConstructor(healthService, 'Health'), nodes[0]?.address);
  const serving = { status: 'SERVING' };
  expect(await health.ask('check', { service: '' })).toEqual(serving);
  expect(await health.ask('list', {})).toEqual({ statuses: { '': serving, 's3cache.v1.CacheNode': serving } });
  await expect(health.ask('check', { service: 'other' })).rejects.toMatchObject({ code: 5 });
  const watch = health.watch({ service: 's3cache.v1.CacheNode' });
  const ended = new Promise((resolve) => watch.on('error', resolve));
  expect(await once(watch, 'data')).toEqual([serving]);
  const [next] = await Promise.all([once(watch, 'data'), nodes[0]?.close(50)]);
  expect(next).toEqual([{ status: 'NOT_SERVING' }]);
  expect(await ended).toMatchObject({ code: 14, details: 'The server is stopping' });
});

test('a server of grpc-js is understood: its blocks, its refusals, its silence and its end', async () => {
  const data = randomBytes(MiB);
  const answers = { blocks: { blocks: { status: 'ok', missing: 1, data } }, read: { found: {} } };
  const server = new grpc.Server();
  server.addService(CacheNode.service, {
    Exchange: (stream) =>
      stream.on('data', ({ questions }) =>
        stream.write({
          answers: questions.map(({ id, blocks, read }) => ({
            id,
            ...(blocks && answers.blocks),
            ...(read && answers.read),
          })),
        }),
      ),
    Ping: ({ metadata }, done) => done(null, { leaseless: metadata.get('authorization')[0] === 'Bearer first' }),
    Stats: (_, done) => done({ code: 16, details: 'Who are you?' }),
    Change: () => {},
  });
  const port = await promisify(server.bindAsync).call(server, '127.0.0.1:0', grpc.ServerCredentials.createInsecure());
  const peer = new GrpcPeer(`127.0.0.1:${port}`, {
    tokens: () => ['first', 'second'],
    connect: (at) => new Channel(at),
    clock: systemClock,
    log: createLog('silent'),
  });
  onTestFinished(() => peer.close());

  const ask = () => peer.blocks({ action: 'send', start: 0, end: MiB } as never);
  const replies = [await ask(), ...(await Promise.all([ask(), ask()]))];
  expect(replies.map((reply) => [reply.missing, joined(reply.data).equals(data)])).toEqual(Array(3).fill([1, true]));
  expect(replies[0]?.data).toBeInstanceOf(Rope);
  // The first release answers a kind of question that it does not know with the id alone.
  const read = { ...PLAIN_READ, name: 'b/k', variant: 'origin=x' };
  for (const reply of [await peer.read(read), await peer.list({} as never)]) expect(reply.kind).toBe('refusal');
  expect(await peer.ping(1000)).toEqual({ leaseless: true, listPrefixes: [] });
  await expect(peer.stats(0)).rejects.toMatchObject({ unreachable: false, cause: { message: 'Who are you?' } });
  await expect(peer.change({} as never, 100)).rejects.toMatchObject({ unreachable: true, cause: { code: 4 } });
  server.forceShutdown();
  await expect(peer.ping(1000)).rejects.toMatchObject({ unreachable: true, cause: { code: 14 } });
});

test('answers mean the same to both, however the bytes are cut up', () => {
  const theirs = CacheNode.service.Exchange;
  const bytes = randomBytes(128 * KiB);
  const number = fc.oneof(fc.nat(1), fc.nat(2 ** 31));
  const data = fc.oneof(fc.constant(64 * KiB), fc.nat(bytes.length)).map((length) => bytes.subarray(0, length));
  const answer = fc.record({ id: number, blocks: fc.record({ status: fc.constant('ok'), missing: number, data }) });
  const gist = ({ answers }) =>
    answers.map(({ id, blocks }) => [
      id,
      blocks.status,
      blocks.missing,
      crc32(joined(blocks.data)),
      blocks.data.length,
    ]);
  const framed = (message) =>
    Buffer.concat([Buffer.from(message.length.toString(16).padStart(10, '0'), 'hex'), message]);
  const messages = fc.array(fc.record({ answers: fc.array(answer, { maxLength: 2 }) }), { minLength: 1, maxLength: 3 });
  const cuts = fc.array(fc.oneof(fc.nat(40), fc.nat(100 * KiB)));
  const property = fc.property(messages, cuts, (sent, lengths) => {
    const ours = sent.map((message) => Buffer.concat(EXCHANGE.reply.encode(message)).subarray(5));
    expect(ours.map((message) => gist(theirs.responseDeserialize(message)))).toEqual(sent.map(gist));

    const [stream, received] = [new PassThrough(), [] as unknown[]];
    readMessages(stream as never, (message) => received.push(gist(EXCHANGE.reply.decode(message))), expect.fail);
    let rest = Buffer.concat(sent.map((message) => framed(theirs.responseSerialize(message))));
    for (const length of [...lengths, rest.length]) {
      stream.emit('data', rest.subarray(0, length));
      rest = rest.subarray(length);
    }
    expect(received).toEqual(sent.map(gist));
  });
  fc.assert(property, { seed: 13, numRuns: 150 });
});
