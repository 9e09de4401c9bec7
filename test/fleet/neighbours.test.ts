// What one reader of an object may cost another, in virtual time.
import { expect, test, vi } from 'vitest';
import { Gateway } from '../../front-end/gateway.ts';
import { sleep } from '../../lib/async/clock.ts';
import { viewOfOne } from '../../lib/fleet/view.ts';
import { writeBody } from '../../lib/http/message.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { MemoryFiles } from '../rig/memory-folder.ts';
import { FAR, serverOnFakeClock } from '../rig/on-fake-clock.ts';
import { gate } from '../rig/store.ts';
import { asUpstreamResponse } from '../rig/upstream.ts';

type Server = ReturnType<typeof serverOnFakeClock>;

const remoteGateway = (server: Server) => new Gateway(server.settings, viewOfOne(server.node, server), server);

/** A download that stops after so many bytes. The returned function lets it go on. */
async function paused({ clock, open }: Server, key: string, afterBytes: number, gateway?: Gateway) {
  const [reached, resumed] = [gate(), gate()];
  let received = 0;
  const write = async ({ length }) => {
    received += length;
    if (received > afterBytes) reached.open();
    if (received > afterBytes) await resumed.opened;
  };
  const done = open(key, {}, { gateway }).then(({ body }) =>
    writeBody(body, write).then(
      () => 'whole',
      () => 'cut',
    ),
  );
  await clock.run(reached.opened);
  return () => clock.run(Promise.resolve(resumed.open()).then(() => done));
}

/** From now on the store refuses the old ETag. Responses that have begun go on. */
function overwrite({ store, clock }: Server) {
  const send = store.send.bind(store);
  const refuse = vi.fn(() => sleep(clock, FAR.latencyMs).then(() => asUpstreamResponse({ status: 412, headers: {} })));
  store.send = (request) => (request.headers['if-match'] ? refuse() : send(request));
  return refuse.mock;
}

async function timeOf({ clock }: Server, work: Promise<unknown>) {
  const began = clock.now();
  await clock.run(work);
  return clock.now() - began;
}

test("a small range of a changed object does not use up another client's response", async () => {
  const server = serverOnFakeClock({ CACHE_MAX_SIZE_BYTES: '16MiB' });
  const [gateway, key] = [remoteGateway(server), `o-${64 * MiB}`];
  const resume = await paused(server, key, 0, gateway);
  overwrite(server);
  const small = server
    .open(key, { range: 'bytes=-100' }, { gateway })
    .then(({ body }) => writeBody(body, async () => {}));
  expect([(await timeOf(server, small)) < 3 * FAR.latencyMs, await resume()]).toEqual([true, 'whole']);
});

test.each([false, true])(
  'an overwritten download goes back to its first connection for good (remote: %s)',
  async (isRemote) => {
    const server = serverOnFakeClock();
    const resume = await paused(server, `o-${80 * MiB}`, 12 * MiB, isRemote ? remoteGateway(server) : undefined);
    const requests = server.store.requests;
    const refusals = overwrite(server);
    expect([requests > 1, await resume(), refusals.calls.length < 10]).toEqual([true, 'whole', true]);
  },
);

test.each([false, true])(
  'a slow client of what is on the disk leaves the memory to others (remote: %s)',
  async (isRemote) => {
    const env = { CACHE_MAX_SIZE_BYTES: '8MiB', CACHE_DISK_SIZE_BYTES: '128MiB', CACHE_DISK_DIR: 'unused' };
    const server = serverOnFakeClock({ ...env, CACHE_LOCAL_SIZE_BYTES: '0' }, FAR, () => new MemoryFiles().open());
    const key = `o-${24 * MiB}`;
    await server.clock.run(server.get(key));
    const resume = await paused(server, key, MiB, isRemote ? remoteGateway(server) : undefined);
    expect([await server.clock.run(server.get(key)), server.node.contents.inUse.bytes <= 2 * MiB]).toEqual([
      'HIT',
      true,
    ]);
    expect(await resume()).toBe('whole');
  },
);

test('a hit takes its blocks from the disk after a write, though a miss is asking the store for them', async () => {
  const env = { CACHE_MAX_SIZE_BYTES: '1MiB', CACHE_DISK_SIZE_BYTES: '64MiB', CACHE_DISK_DIR: 'unused' };
  const server = serverOnFakeClock(env, FAR, () => new MemoryFiles().open());
  const [key, size] = [`o-${4 * MiB}`, 4 * MiB];
  await server.clock.run(server.get(key));
  const { entry } = await server.node.inspect({ name: `b/${key}`, versionId: '' });
  const resume = await paused(server, key, 0);
  server.node.memory.drop(`b/${key}`);
  overwrite(server);
  const miss = { name: `b/${key}`, versionId: '', content: entry.head.content, blockSize: MiB, start: 0, end: size };
  void server.node.blocks({ ...miss, action: 'prepare' });
  expect(await resume()).toBe('whole');
});

test('a small read does not wait behind a guess', async () => {
  const server = serverOnFakeClock();
  const key = `o-${8 * MiB}`;
  void server.node.guess({ kind: 'listing', name: `b/${key}`, start: 0, end: 8 * MiB });
  await server.clock.advance(FAR.latencyMs + 1);
  expect(await timeOf(server, server.get(key, { range: 'bytes=-100' }))).toBeLessThan(1.1 * FAR.latencyMs);
});

test('nothing is guessed of an object that is too large to cache', async () => {
  const { clock, node, store } = serverOnFakeClock({ CACHE_MAX_OBJECT_SIZE_BYTES: '4MiB' });
  await clock.run(node.guess({ kind: 'listing', name: `b/o-${6 * MiB}`, start: 0, end: 6 * MiB }));
  expect(store.requests).toBe(0);
});

test('a part that begins and ends inside pages costs one more request for each of those', async () => {
  const { clock, store, open } = serverOnFakeClock();
  const send = store.send.bind(store);
  store.send = (request) =>
    send(request.params.length > 0 ? { ...request, headers: { range: 'bytes=600000-1199999' } } : request);
  await clock.run(open('o-3000000', {}, { query: 'partNumber=2' }).then(({ body }) => writeBody(body, async () => {})));
  expect([store.requests, store.bytesSent]).toEqual([3, 600_000 + 128 * KiB]);
});

test('a write frees an object of very many pages over several turns', async () => {
  const { node } = serverOnFakeClock();
  const [data, count] = [Buffer.alloc(64 * KiB), 8192];
  const content = { etag: '"e"', size: count * data.length, lastModified: '' };
  for (let start = 0; start < content.size; start += data.length)
    await node.memory.blocks.put(
      { name: 'b/o', versionId: '', blockSize: MiB, content },
      { start, end: start + data.length },
      { data, fetched: true },
    );
  node.memory.drop('b/o');
  expect(node.memory.sizeBytes).toBeGreaterThan(content.size / 2);
  await vi.waitUntil(() => node.memory.sizeBytes === 0);
});
