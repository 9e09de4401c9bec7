import { hash } from 'node:crypto';
import { describe, expect, test, vi } from 'vitest';
import { Ring } from '../../lib/fleet/ring.ts';
import { gate, refuse, resetting } from '../rig/store.ts';
import { type System, systemForTest, useSystem } from '../rig/system.ts';

const rosterName = (system: System) => (system.env.FLEET_ROSTER as string).slice('s3://'.length);
const readRoster = async (system: System) => JSON.parse((await system.store.direct.get(rosterName(system))).text);
const addressesOf = (nodes: System['nodes']) => nodes.map(({ address }) => address).sort();

async function cachedNames(system: System, count: number) {
  const names = Array.from({ length: count }, () => system.newName());
  await Promise.all(names.map((name) => system.store.direct.put(name, 'old')));
  await vi.waitFor(
    async () => {
      const answers = await Promise.all(names.map((name) => system.client.get(name)));
      expect(answers.filter(({ cache }) => cache !== 'HIT')).toHaveLength(0);
    },
    { timeout: 15_000 },
  );
  return names;
}

test('a node joins and leaves; only the keys that move stop hitting, and a front end with an old view is never stale', async () => {
  const system = await systemForTest({ roster: true, nodes: 2, env: { FLEET_LEASE_SECONDS: '1.5' } });
  expect(await readRoster(system)).toMatchObject({
    format: 1,
    leaseMs: 1500,
    epoch: 2,
    nodes: addressesOf(system.nodes),
  });
  const sleeper = await system.addFrontEnd();
  const names = await cachedNames(system, 30);
  for (const name of names) await sleeper.client.get(name);

  const joiner = await system.addNode({ FLEET_LEASE_SECONDS: '30' });
  const ring = new Ring(addressesOf(system.nodes));
  const moved = names.filter((name) => ring.nodeFor(name) === joiner.address);
  const stayed = names.filter((name) => !moved.includes(name));
  const allHit = async () => {
    for (const name of stayed) expect((await system.client.get(name)).cache).toBe('HIT');
  };
  await allHit();
  await system.view.refresh();
  for (const name of moved) expect((await system.client.put(name, 'new')).status).toBe(200);
  for (const name of moved) expect((await sleeper.client.get(name)).text).toBe('new');
  await allHit();

  await joiner.close();
  expect(await readRoster(system)).toMatchObject({
    leaseMs: 1500,
    epoch: 4,
    nodes: addressesOf(system.nodes.slice(0, 2)),
  });
  for (const name of moved) expect((await sleeper.client.get(name)).text).toBe('new');
  await allHit();
});

test.each([
  ['500, as Ceph does', refuse(500, 'UnknownError')],
  ['nothing in time, as SeaweedFS may', resetting],
])('nodes that stop at once all leave, though the store answers a lost race with %s', async (_, lose) => {
  const system = await systemForTest({ roster: true });
  const everyNodeWrites = gate();
  let writes = 0;
  system.store.intercept(`PUT /${rosterName(system)}`, async (request) => {
    if (++writes === system.nodes.length) everyNodeWrites.open();
    await everyNodeWrites.opened;
    const answer = await request.ask();
    if (answer.statusCode === 200) return request.pass(answer);
    answer.resume();
    return lose(request);
  });
  await Promise.all(system.nodes.map((node) => node.close()));
  expect((await readRoster(system)).nodes).toEqual([]);
});

test('a 500 that is no lost race is not tried again at once', async () => {
  const system = await systemForTest({ roster: true, nodes: 1 });
  const write = `PUT /${rosterName(system)}`;
  const before = system.store.requests(write).length;
  system.store.intercept(write, refuse(500, 'InternalError'));
  await system.nodes[0]?.close();
  expect(system.store.requests(write).length - before).toBe(1);
});

test('nodes remove one that is dead, and a live one that was removed comes back', async () => {
  const system = await systemForTest({ roster: true, nodes: 2, env: { FLEET_LEASE_SECONDS: '0.5' } });
  const [first, second] = addressesOf(system.nodes);
  const roster = await readRoster(system);
  const edited = {
    ...roster,
    epoch: roster.epoch + 1,
    nodes: ['127.0.0.1:1', first],
    history: [roster.nodes, ...roster.history],
  };
  await system.store.direct.put(rosterName(system), JSON.stringify(edited));
  await vi.waitFor(async () => expect((await readRoster(system)).nodes).toEqual([first, second]), 10_000);
  expect((await readRoster(system)).generation).toBe(roster.generation);
});

test('nobody is removed for a wrong token', async () => {
  const system = await systemForTest({ roster: true, nodes: 1, env: { FLEET_LEASE_SECONDS: '0.3' } });
  await system.addNode({ FLEET_TOKEN: 'another' });
  const { client } = await system.addFrontEnd({ FLEET_TOKEN: 'a third' });
  expect(await client.put(system.newName(), 'x')).toMatchObject({ status: 503, code: 'SlowDown' });
  expect(await readRoster(system)).toMatchObject({ epoch: 2, nodes: addressesOf(system.nodes) });
});

test('with no nodes, reads go to the store and writes go ahead; a node that comes later is used', async () => {
  const system = await systemForTest({ roster: true, nodes: 0, env: { FLEET_LEASE_SECONDS: '0.5' } });
  const name = system.newName();
  expect((await system.client.put(name, 'alone')).status).toBe(200);
  expect(await system.client.get(name)).toMatchObject({ cache: 'BYPASS', text: 'alone' });
  await system.addNode();
  await vi.waitFor(async () => expect((await system.client.get(name)).cache).toBe('HIT'), 10_000);
});

describe('a running fleet', () => {
  const system = useSystem({ roster: true, nodes: 2, env: { FLEET_LEASE_SECONDS: '0.5' } });

  test.each([
    ['deleted', () => system.store.direct.delete(rosterName(system))],
    ['overwritten with something else', () => system.store.direct.put(rosterName(system), '<html>')],
    [
      'put back to an earlier epoch',
      (old: object) => system.store.direct.put(rosterName(system), JSON.stringify({ ...old, epoch: 1 })),
    ],
  ])('starts a new generation when its roster is %s, and keeps nothing from before', async (_, damage) => {
    const [name] = (await cachedNames(system, 1)) as [string];
    const old = await readRoster(system);
    await system.store.direct.put(name, 'new');
    await damage(old);
    await vi.waitFor(async () => {
      const roster = await readRoster(system);
      expect([roster.generation === old.generation, roster.nodes]).toEqual([false, old.nodes]);
    }, 10_000);
    await vi.waitFor(
      async () => expect(await system.client.get(name)).toMatchObject({ cache: 'HIT', text: 'new' }),
      10_000,
    );
  });

  test('lets no client read, write, copy or delete the roster', async () => {
    const { client } = system;
    const name = rosterName(system);
    const [bucket] = name.split('/') as [string];
    const body = '<Delete><Object><Key>other</Key></Object><Object><Key>roster&#46;json</Key></Object></Delete>';
    const copy = (source: string) => client.put(system.newName(), '', { headers: { 'x-amz-copy-source': source } });
    const answers = await Promise.all([
      ...['GET', 'HEAD', 'PUT', 'DELETE'].map((method) => client.send(method, name)),
      ...['x/../roster.json', '/roster.json', 'roster%2Ejson'].map((key) => client.get(`${bucket}/${key}`)),
      client.get(name, { query: { tagging: '' } }),
      client.send('POST', name, { query: { uploads: '' } }),
      client.put(name, '', { headers: { 'x-amz-copy-source': system.newName() } }),
      ...[name, `/${name}?versionId=null`, `${bucket}%2Froster%2Ejson`].map(copy),
      client.send('POST', bucket, {
        query: { delete: '' },
        body,
        headers: { 'content-md5': hash('md5', body, 'base64') },
      }),
    ]);
    expect(answers.map(({ status }) => status)).toEqual(answers.map(() => 403));
    expect((await client.put(`${name}.bak`, 'a neighbour')).status).toBe(200);
  });
});
