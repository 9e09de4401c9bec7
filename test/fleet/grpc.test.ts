import { randomBytes } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Lane, Overdue } from '../../lib/fleet/grpc/lane.ts';
import { Ring } from '../../lib/fleet/ring.ts';
import { Channel } from '../../lib/grpc/channel.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { freePort } from '../../lib/net/address.ts';
import { runCli, spawnNode } from '../rig/cli.ts';
import { digest, open, RawClient } from '../rig/client.ts';
import { PLAIN_READ } from '../rig/plain-read.ts';
import { gate } from '../rig/store.ts';
import { type System, systemForTest, useSystem } from '../rig/system.ts';

const reasonOf = ({ headers }: { headers: Record<string, string> }) => headers['cache-status']?.split('detail=')[1];

function nameOwnedBy(system: System, nodes: string[], owner: string | undefined) {
  return Array.from({ length: 200 }, () => system.newName()).find(
    (name) => new Ring(nodes).nodeFor(name) === owner,
  ) as string;
}

describe('a healthy fleet', () => {
  const system = useSystem();

  test('gives a front end with the wrong token nothing, so its reads go to the store and its writes are refused', async () => {
    const { client } = await system.addFrontEnd({ FLEET_TOKEN: 'wrong', FLEET_LEASE_SECONDS: '0.2' });
    const name = system.newName();
    await system.client.put(name, 'old');
    await system.client.get(name);
    expect(await client.get(name)).toMatchObject({ cache: 'BYPASS', text: 'old' });
    expect(await client.put(name, 'new')).toMatchObject({ status: 503, code: 'SlowDown' });
    expect((await system.store.direct.get(name)).text).toBe('old');
    expect(JSON.stringify(system.logs)).not.toMatch(/test-token|Bearer/);
  });

  test('accepts each of several tokens, and is sent the first', async () => {
    const { address } = await system.addNode({ FLEET_TOKEN: 'next, test-token', FLEET_NODES: '' });
    for (const FLEET_TOKEN of ['test-token', 'next,unknown']) {
      const { client } = await system.addFrontEnd({ FLEET_NODES: address, FLEET_TOKEN });
      expect((await client.put(system.newName(), 'x')).status).toBe(200);
    }
  });

  test('is not taken for dead while the store is slow, and a miss holds up no hit', async () => {
    const addresses = system.env.FLEET_NODES?.split(',') as string[];
    const [slow, hot] = [nameOwnedBy(system, addresses, addresses[0]), nameOwnedBy(system, addresses, addresses[0])];
    for (const name of [slow, hot]) await system.store.direct.put(name, 'text');
    await system.client.get(hot);
    const store = gate();
    system.store.intercept(slow, ({ pass }) => store.opened.then(() => pass()));
    const miss = system.client.get(slow);
    await setTimeout(1500);
    expect((await system.client.get(hot)).cache).toBe('HIT');
    store.open();
    expect(await miss).toMatchObject({ cache: 'MISS', text: 'text' });
  });

  test('sends hot bytes to a front end once, and from then on only vouches for them', async () => {
    const [large, small] = [system.newName(), system.newName()];
    await system.store.direct.put(large, randomBytes(2 * MiB));
    await system.store.direct.put(small, 'small');
    for (const name of [large, small]) await system.client.get(name);
    const spies = system.nodes.map(({ node }) => ({ blocks: vi.spyOn(node, 'blocks'), read: vi.spyOn(node, 'read') }));
    for (const name of [large, small]) expect((await system.client.get(name)).cache).toBe('HIT');
    expect(spies.flatMap(({ blocks }) => blocks.mock.calls)).toEqual([]);
    const replies = spies.flatMap(({ read }) => read.mock.settledResults.map(({ value }) => value));
    expect(replies).toEqual(
      Array(2).fill({
        kind: 'found',
        fetched: false,
        revalidated: false,
        stale: false,
        keptBody: false,
        grant: expect.anything(),
      }),
    );
  });
});

test('with a node of a fixed list down, its reads go to the store, its writes are refused, and it is used again when it is back', async () => {
  const system = await systemForTest({ env: { FLEET_LEASE_SECONDS: '0.2' } });
  const addresses = system.nodes.map(({ address }) => address);
  const [lost, kept] = [nameOwnedBy(system, addresses, addresses[0]), nameOwnedBy(system, addresses, addresses[1])];
  for (const name of [lost, kept]) await system.client.put(name, 'old').then(() => system.client.get(name));

  await system.nodes[0]?.close();
  const answer = await system.client.get(lost);
  expect([answer.text, reasonOf(answer)]).toEqual(['old', 'unreachable']);
  expect((await system.client.get(kept)).cache).toBe('HIT');
  expect(await system.client.put(lost, 'new')).toMatchObject({ status: 503, code: 'SlowDown' });
  expect((await system.store.direct.get(lost)).text).toBe('old');

  await system.addNode({ FLEET_LISTEN_ADDR: addresses[0] });
  await vi.waitFor(async () => expect((await system.client.get(lost)).cache).toBe('HIT'), 10_000);
});

test('a node that knows the fixed list refuses a front end that was given another', async () => {
  const system = await systemForTest({ nodes: 1, env: { FLEET_LEASE_SECONDS: '0.2' } });
  const address = system.nodes[0]?.address as string;
  const list = [address, '127.0.0.1:1'];
  await system.nodes[0]?.close();
  await system.addNode({ FLEET_LISTEN_ADDR: address, FLEET_NODES: list.join(',') });
  const name = nameOwnedBy(system, list, list[1]);
  expect(reasonOf(await system.client.get(name))).toBe('not-owner');
  expect((await system.client.put(name, 'x')).status).toBe(503);
});

test('a node finds its name in the fixed list by its address, and serves only what that name owns', async () => {
  const system = await systemForTest({ nodes: 0 });
  const address = `127.0.0.1:${await freePort()}`;
  const list = [`one@${address}`, 'two@127.0.0.1:1'];
  await system.addNode({ FLEET_LISTEN_ADDR: address, FLEET_NODES: list.join(',') });
  const { client } = await system.addFrontEnd({ FLEET_NODES: list[0] });
  const [own, other] = [nameOwnedBy(system, list, list[0]), nameOwnedBy(system, list, list[1])];
  await client.put(own, 'text').then(() => client.get(own));
  expect((await client.get(own)).cache).toBe('HIT');
  expect(reasonOf(await client.get(other))).toBe('not-owner');
});

test('a frozen node costs one reader a deadline, and later readers do not wait for it', async () => {
  const system = await systemForTest({ nodes: 0 });
  const node = await spawnNode(system.env);
  onTestFinished(() => void node.stop('SIGKILL'));
  const { client, view } = await system.addFrontEnd({ FLEET_NODES: node.address });
  const name = system.newName();
  await client.put(name, 'text');
  await client.get(name);

  node.child.kill('SIGSTOP');
  expect(await client.get(name)).toMatchObject({ cache: 'BYPASS', text: 'text' });
  const request = { ...PLAIN_READ, name };
  const first = await Promise.race([
    view
      .peerFor(name)
      ?.read(request)
      .catch(() => 'failed at once'),
    setTimeout(0, 'waited'),
  ]);
  expect(first).toBe('failed at once');

  node.child.kill('SIGCONT');
  await vi.waitFor(async () => expect((await client.get(name)).cache).toBe('HIT'), 10_000);
});

test('a response whose node dies halfway is finished from the store', async () => {
  const system = await systemForTest({
    nodes: 1,
    env: { CACHE_BLOCK_SIZE_BYTES: '256KiB' },
  });
  const [name, body] = [system.newName(), randomBytes(32 * MiB)];
  await system.store.direct.put(name, body);
  const { path, headers } = await new RawClient(system.url).sign('GET', name);
  const exchange = open(system.url, 'GET', path, headers);
  exchange.request.end();
  const response = await exchange.response;
  await system.nodes[0]?.close();
  expect(digest(Buffer.concat(await response.toArray()))).toBe(digest(body));
  const toTheEnd = system.store
    .requests(name)
    .filter((request) => request.headers.range?.endsWith(`-${body.length - 1}`));
  expect(toTheEnd.at(-1)?.headers['if-match']).toBe(response.headers.etag);
  expect(system.context.metrics.total('cache.fetched_bytes')).toBeGreaterThan(0);
});

test('a node refuses to listen off loopback without a token', async () => {
  const { status, stderr } = await runCli(['node'], {
    FLEET_LISTEN_ADDR: '0.0.0.0:0',
    UPSTREAM_ENDPOINT: 'http://127.0.0.1:1',
  });
  expect([status, stderr]).toEqual([2, expect.stringContaining('FLEET_TOKEN must be set')]);
});

describe('one stream of questions', () => {
  test('goes on when one question takes too long, and that one is cancelled', async () => {
    const system = await systemForTest({ nodes: 1 });
    const [hung, slow, store, ended] = [system.newName(), system.newName(), gate(), gate()];
    system.store.intercept(hung, ({ outgoing }) => outgoing.on('close', ended.open));
    system.store.intercept(slow, ({ pass }) => store.opened.then(() => pass()));
    const lane = new Lane(new Channel(system.nodes[0]?.address as string), 'test-token', system.context.clock, 1000);
    onTestFinished(() => lane.close(new Error('The test has ended')));
    const overdue = lane.ask({ read: { ...PLAIN_READ, name: hung } });
    const younger = setTimeout(700).then(() => lane.ask({ read: { ...PLAIN_READ, name: slow } }));
    await expect(overdue).rejects.toBeInstanceOf(Overdue);
    store.open();
    expect((await younger).storeError?.status).toBe(404);
    await ended.opened;
    expect(system.store.requests(hung)).toHaveLength(1);
  });
});
