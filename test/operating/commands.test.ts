import { describe, expect, it, vi } from 'vitest';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { freePort } from '../../lib/net/address.ts';
import { runCli } from '../rig/cli.ts';
import { sample } from '../rig/long.ts';
import { systemForTest, useSystem } from '../rig/system.ts';
import { operate, operateJson } from './in-process.ts';
import { keyEnv, operate as operateInChild, startOperating } from './operate.ts';

const READER = { accessKeyId: 'reader', secretAccessKey: 'reader-secret' };
const TENANT = { accessKeyId: 'tenant', secretAccessKey: 'tenant-secret' };

describe('through a Lambda URL', () => {
  const system = useSystem({ mode: 'stream' });
  const cached = async (name: string, body: Buffer | string = 'text') => {
    await system.store.direct.put(name, body);
    await system.client.get(name);
    return name;
  };
  const outcomes = (names: string[]) => Promise.all(names.map(async (name) => (await system.client.get(name)).cache));

  it('stats adds the nodes up, ranks the keys, and lets no escape sequence through', async () => {
    const hot = await cached(`${system.bucket}/hot\x1b[2J\x9b\u202e\n`);
    const cool = await cached(system.newName());
    await outcomes([hot, hot, hot]);
    const [{ json, status }, text] = await Promise.all([operateJson(system, ['stats']), operate(system, ['stats'])]);

    expect(status).toBe(0);
    expect(json.nodes.map(({ address }) => address).sort()).toEqual(system.nodes.map(({ address }) => address).sort());
    expect(json.total).toMatchObject({ hits: 3, misses: 2, hitRatio: 0.6, objects: 2, uniqueKeys: 2, uniqueBytes: 8 });
    expect(json.hottest).toEqual([
      { name: hot, reads: 4 },
      { name: cool, reads: 1 },
    ]);
    expect(text.stdout).toMatch(/^Total +3 +2 +0 +60\.0% +60\.0% .* 3 GiB +2 +0 +8 B +in 2 keys$/m);
    expect(text.stdout).toContain('/hot\\u001b[2J\\u009b\\u202e\\u000a\n');
  });

  it('stats --watch prints a line of JSON each time, and ends when its reader has gone', async () => {
    const name = await cached(system.newName());
    const watch = startOperating(system, ['stats', '--watch', '--json', '--interval', '100ms']);
    const { total } = JSON.parse((await watch.printed(/.*\n/))[0]);
    await system.client.get(name);
    await watch.printed(new RegExp(`"total":{"hits":${total.hits + 1},`));
    watch.child.stdout.destroy();
    expect(await watch.finished).toMatchObject({ status: 0, stderr: '' });
  });

  it('inspect shows the owner and the blocks, and does not count as a read', async () => {
    const name = `${system.bucket}/a b+c%2F/..é`;
    const { headers } = await system.store.direct.put(name, Buffer.alloc(3 * MiB));
    await system.client.get(name, { headers: { range: `bytes=0-${MiB + 9}` } });
    const text = await operate(system, ['inspect', `s3://${name}`]);
    const { json } = await operateJson(system, ['inspect', `s3://${name}`]);

    expect(text.stdout).toMatch(/is partly cached\n.*Blocks +1 of 3 cached.*Cached +1.1 MiB/s);
    const owner = system.view.current?.ring.nodeFor(name);
    expect(json).toMatchObject({ owner, etag: headers.etag, size: 3 * MiB, reads: 1, blocks: 3, cachedBlocks: 1 });
    expect(json.ageMs + json.expiresInMs).toBeCloseTo(86_400_000, -1);
  });

  it('purge says when nothing was cached there', async () => {
    const name = `${system.newName('folder')}/object`;
    await system.client.put(name, 'text');
    await system.client.get(name, { headers: { origin: 'https://app.test' } });
    const folder = name.replace('/object', '');
    const say = async (...args: string[]) => (await operate(system, ['purge', ...args])).stdout;
    const [mistyped, withoutFlag] = await Promise.all([say(`s3://${folder}x`, '-r'), say(`s3://${folder}`)]);
    expect(mistyped).toMatch(/^No object was cached under/);
    expect(withoutFlag).toMatch(/^No object was cached as .*add --recursive/);
    expect((await runCli(['purge', `s3://${name}`, '--endpoint-url', system.url], keyEnv())).stdout).toMatch(/^Purged/);
    await system.client.get(name);
    expect(await say(`s3://${folder}`, '-r')).toMatch(/^Purged/);
  });

  it('purge drops a key, a prefix or a bucket, and nothing else', async () => {
    const bucket = await system.store.createBucket();
    const keys = ['a', 'a2', ...[1, 2, 3, 4, 5, 6].map((i) => `logs/${i}`)];
    const names = await Promise.all([...keys.map((key) => cached(`${bucket}/${key}`)), cached(system.newName())]);
    const purge = async (...args: string[]) => {
      const { status, json } = await operateJson(system, ['purge', ...args]);
      return [status, json.confirmedBy.length, (await outcomes(names)).map((outcome) => outcome?.[0]).join('')];
    };
    expect(await purge(`s3://${bucket}/a`)).toEqual([0, 1, 'MHHHHHHHH']);
    expect(await purge(`s3://${bucket}/logs/`, '--recursive')).toEqual([0, 3, 'HHMMMMMMH']);
    expect(await purge(`s3://${bucket}`, '-r')).toEqual([0, 3, 'MMMMMMMMH']);
  });

  it('needs admin access, and keeps a key to its prefixes', async () => {
    const keys = [
      { ...READER, access: 'write' },
      { ...TENANT, access: 'admin', prefixes: [`${system.bucket}/mine/`] },
    ];
    const { client } = await system.addFrontEnd({ CLIENT_KEYS: JSON.stringify(keys) });
    const [mine, theirs] = [await cached(`${system.bucket}/mine/a`), await cached(`${system.bucket}/theirs/a`)];
    const tenant = client.as(TENANT);
    const refusals = await Promise.all([
      client.as(READER).get('_cache/stats'),
      client.as(READER).send('POST', '_cache/purge', { query: { name: mine } }),
      tenant.get('_cache/inspect', { query: { name: theirs } }),
      tenant.send('POST', '_cache/purge', { query: { prefix: `${system.bucket}/` } }),
    ]);
    expect(refusals.map(({ code }) => code)).toEqual(Array(4).fill('AccessDenied'));
    const { text } = await tenant.get('_cache/stats', { query: { hottest: '999' } });
    expect([text.includes(mine), text.includes(theirs)]).toEqual([true, false]);
    expect(await outcomes([mine, theirs])).toEqual(['HIT', 'HIT']);
  });

  it.concurrent.each(
    sample([
      [['purge', 's3://demo/logs/'], /add --recursive/],
      [['purge', 's3://demo/logs/*', '-r'], /no wildcards/],
      [['warm', 'demo/\x1b[2J'], /demo\/\\u001b.*s3:\/\/bucket\/key/],
      [['doctor', 's3://demo', '--only', 'hist'], /one of signing, fleet, hits/],
    ]),
  )('%j is wrong usage', async (args, message) => {
    expect(await operateInChild(system, args)).toEqual({
      status: 2,
      stdout: '',
      stderr: expect.stringMatching(message),
    });
  });

  it('says what is wrong with a key or an endpoint', async () => {
    const [noKey, wrongSecret, nobody] = await Promise.all([
      runCli(['stats'], { S3_CACHE_ENDPOINT: `${system.url}/` }),
      operateInChild(system, ['stats'], { AWS_SECRET_ACCESS_KEY: 'mistyped' }),
      operateJson({ url: `http://127.0.0.1:${await freePort()}` }, ['stats']),
    ]);
    expect(noKey).toMatchObject({ status: 2, stderr: expect.stringContaining('AWS_ACCESS_KEY_ID and') });
    expect(wrongSecret).toMatchObject({ status: 1, stderr: expect.stringContaining('Check AWS_SECRET_ACCESS_KEY') });
    expect(nobody).toEqual({ status: 1, json: { error: expect.stringMatching(/No answer from .*ECONNREFUSED/) } });
  });
});

describe('with a node down', () => {
  it('purge and stats fail, and name it', async () => {
    const system = await systemForTest({ nodes: 2, env: { FLEET_LEASE_SECONDS: '0.1' } });
    const [dead, alive] = system.nodes;
    await dead.close();
    const [purge, stats] = await Promise.all([
      operate(system, ['purge', `s3://${system.bucket}`, '-r']),
      operateJson(system, ['stats']),
    ]);
    expect(purge).toMatchObject({ status: 1, stdout: '' });
    expect(purge.stderr).toMatch(new RegExp(`may still be cached.*${dead.address}: unreachable`));
    expect(stats.status).toBe(1);
    expect(stats.json.nodes).toContainEqual({ address: dead.address, error: expect.stringContaining('reached') });
    expect(stats.json.nodes).toContainEqual(expect.objectContaining({ address: alive.address, hits: 0 }));
  });

  it('purge fails too if it had to remove the node from the roster', async () => {
    const system = await systemForTest({ nodes: 0, env: { FLEET_LEASE_SECONDS: '0.2' } });
    const FLEET_ROSTER = `s3://${system.bucket}/roster.json`;
    // A node that joins under an address where nothing listens.
    const ghost = `127.0.0.1:${await freePort()}`;
    await system.addNode({ FLEET_ROSTER, FLEET_ADVERTISE_ADDR: ghost });
    const frontEnd = await system.addFrontEnd({ FLEET_ROSTER });
    await vi.waitUntil(() => system.nodes[0].isReady(), { timeout: 10_000 });
    // The first change of the roster removes it. Its attempts to come back are cut.
    system.store.intercept('PUT', async (request) => {
      const rejoins = system.store.requests('PUT').length > puts + 1;
      return rejoins ? request.outgoing.destroy() : request.pass();
    });
    const puts = system.store.requests('PUT').length;
    const { status, stdout } = await operate(frontEnd, ['purge', `s3://${system.bucket}/key`]);
    expect(stdout).toContain(`Node ${ghost} did not confirm`);
    expect(status).toBe(1);
  });
});

it.each([0, 2])('with %i nodes, stats shows bypasses, the share of bytes and the limit that evicts', async (nodes) => {
  const system = await systemForTest({
    nodes,
    env: { CACHE_MAX_OBJECT_SIZE_BYTES: '200KiB', CACHE_MAX_ENTRIES: '2' },
  });
  const [large, medium] = [system.newName(), system.newName()];
  await system.store.direct.put(large, Buffer.alloc(300 * KiB));
  await system.store.direct.put(medium, Buffer.alloc(100 * KiB));
  for (const name of [large, large, medium, medium, medium, medium]) await system.client.get(name);
  for (const name of Array.from({ length: 5 }, () => system.newName()))
    await system.client.put(name).then(() => system.client.head(name));
  await system.flush();
  const { total } = JSON.parse((await operate(system, ['stats', '--json'])).stdout);
  expect(total).toMatchObject({ hits: 3, bypasses: 2, bypassReasons: { 'too-large': 2 }, byteHitRatio: 0.3 });
  const { stdout } = await operate(system, ['stats']);
  expect(stdout).toMatch(/^ +2 +too-large +it is larger than CACHE_MAX_OBJECT_SIZE_BYTES\. Raise that limit/m);
  expect(total).toMatchObject({ hitRatio: 3 / 9, reads: 11, readHitRatio: 3 / 11 });
  expect(stdout).toMatch(/ 3 +6 +2 +27\.3% /);
  expect(stdout).toMatch(/^ +\d+ +entries +.*CACHE_MAX_ENTRIES/m);
});
