import { hash } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { Invalidator } from '../../front-end/events/invalidator.ts';
import { uniqueName } from '../rig/client.ts';
import { sample } from '../rig/long.ts';
import { gate } from '../rig/store.ts';
import { needs, storeLacks } from '../rig/stores.ts';
import { type System, systemForTest, useSystem } from '../rig/system.ts';

const READER = { accessKeyId: 'reader', secretAccessKey: 'reader-secret' };

function settingsFor(bucket: string) {
  const rules = [
    { prefix: `${bucket}/data/`, listSeconds: '10m' },
    { prefix: `${bucket}/data/inner/`, listSeconds: '10m' },
    { prefix: `${bucket}/data/tmp/`, cache: false },
    { prefix: `${bucket}/brief/`, listSeconds: 0.3 },
  ];
  const keys = [{ ...READER, access: 'read', prefixes: [`${bucket}/data/mine/`] }];
  return { CACHE_RULES: JSON.stringify(rules), CLIENT_KEYS: JSON.stringify(keys) };
}

async function list({ client }: Pick<System, 'client'>, bucket: string, prefix: string, query = {}, headers = {}) {
  const answer = await client.get(bucket, { query: { prefix, ...query }, headers });
  const keys = [...answer.text.matchAll(/<Key>(.*?)<\/Key>/g)].map(([, key]) => key?.slice(prefix.length));
  return { ...answer, keys, why: answer.headers['cache-status']?.replace('s3-cache; ', '') };
}

describe.each(sample([3, 0]))('with %i nodes', (nodes) => {
  const bucket = uniqueName('lists');
  const system = useSystem({ nodes, env: settingsFor(bucket) });
  const versioned = !storeLacks('versioning');
  const kinds = [{}, { 'list-type': '2' }, ...(versioned ? [{ versions: '' }] : [])];
  beforeAll(() => system.store.createBucket({ name: bucket, versioned }).then(() => {}));
  const ls = (prefix: string, query = {}, headers = {}) => list(system, bucket, prefix, query, headers);
  const folder = () => `data/${uniqueName('folder')}/`;
  const put = (key: string) => system.client.put(`${bucket}/${key}`, 'x');

  const around = (name: string) => system.store.direct.put(name, 'x');
  const purge = (query: Record<string, string>) => system.client.send('POST', '_cache/purge', { query });
  const changes: Record<
    string,
    (name: string, key: string, old: { name: string; versionId: string }) => Promise<unknown>
  > = {
    'a write': (name) => system.client.put(name, 'x'),
    'a copy': (name, _, old) => system.client.put(name, '', { headers: { 'x-amz-copy-source': old.name } }),
    async 'a multipart upload'(name) {
      const { text } = await system.client.send('POST', name, { query: { uploads: '' } });
      const uploadId = /<UploadId>(.*)<\/UploadId>/.exec(text)?.[1] as string;
      const { headers } = await system.client.put(name, 'x', { query: { uploadId, partNumber: '1' } });
      const body = `<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>${headers.etag}</ETag></Part></CompleteMultipartUpload>`;
      await system.client.send('POST', name, { query: { uploadId }, body });
    },
    'a delete': (_, __, old) => system.client.delete(old.name),
    "a version's delete": (_, __, { name, versionId }) => system.client.delete(name, { query: { versionId } }),
    'a batch delete'(_, __, old) {
      const body = `<Delete><Object><Key>${old.name.slice(bucket.length + 1)}</Key></Object></Delete>`;
      return system.client.send('POST', bucket, {
        query: { delete: '' },
        body,
        headers: { 'content-md5': hash('md5', body, 'base64') },
      });
    },
    async 'an event'(name, key) {
      await around(name);
      const event = {
        Records: [{ eventName: 'ObjectCreated:Put', s3: { bucket: { name: bucket }, object: { key } } }],
      };
      await new Invalidator(system.view, system.context).invalidate([event]);
    },
    'a purge of the object': (name) => around(name).then(() => purge({ name })),
    'a purge of a longer prefix': (prefix) => around(prefix).then(() => purge({ prefix })),
    'a purge of the bucket': (name) => around(name).then(() => purge({ prefix: `${bucket}/` })),
  };

  test.for(Object.keys(changes))('%s shows at once in each kind of listing', async (change, { skip }) => {
    if (change.includes('version')) needs({ skip }, 'versioning');
    const prefix = folder();
    const old = { name: `${bucket}/${prefix}old`, versionId: (await put(`${prefix}old`)).headers['x-amz-version-id'] };
    const all = () => Promise.all(kinds.map((query) => ls(prefix, query)));
    const [first, second] = [await all(), await all()];
    expect([...first, ...second].map(({ cache }) => cache)).toEqual(
      ['MISS', 'HIT'].flatMap((it) => kinds.map(() => it)),
    );
    await changes[change]?.(`${bucket}/${prefix}new`, `${prefix}new`, old);
    const direct = kinds.map((query) => list({ client: system.store.direct }, bucket, prefix, query));
    const texts = (await all()).map(({ text }) => text);
    expect(texts).toEqual((await Promise.all(direct)).map(({ text }) => text));
    expect(texts.filter((text, i) => text === first[i]?.text)).toEqual([]);
  });

  test('a write drops only the listings that could include it, under every rule above it', async () => {
    const prefixes = ['data/', 'data/in', 'data/inner/', 'data/inner/a', 'data/inner/b', 'data/other/'];
    const outcomes = async () =>
      (await Promise.all(prefixes.map((prefix) => ls(prefix)))).map(({ cache }) => cache).join();
    await outcomes();
    await put('data/inner/a');
    expect(await outcomes()).toBe('MISS,MISS,MISS,MISS,HIT,HIT');
    await put('data/tmp/a');
    expect(await outcomes()).toBe('MISS,HIT,HIT,HIT,HIT,HIT');
  });

  test('listings above a rule, beside it, or of uploads go to the store', async () => {
    const asked = [
      ls(''),
      ls('dat'),
      ls('data/', { uploads: '' }),
      ls('data/tmp/'),
      ls('data/', {}, { 'x-amz-new': '1' }),
    ];
    const reasons = ['fwd=method', 'fwd=method', 'fwd=method', 'fwd=bypass; detail=rule', 'fwd=bypass; detail=request'];
    expect((await Promise.all(asked)).map(({ why }) => why)).toEqual(reasons);
  });

  test('a write around the cache shows at the time limit, or with no-cache', async () => {
    for (const prefix of ['brief/', folder()]) {
      await ls(prefix);
      await around(`${bucket}/${prefix}a`);
      if (prefix === 'brief/') await setTimeout(350);
      else expect((await ls(prefix)).keys).toEqual([]);
      expect((await ls(prefix, {}, prefix === 'brief/' ? {} : { 'cache-control': 'no-cache' })).keys).toEqual(['a']);
    }
  });

  test('concurrent listers share a request, unless a write has come between', async () => {
    const [prefix, asked, answer] = [folder(), gate(), gate()];
    const part = `prefix=${encodeURIComponent(prefix)}`;
    const heal = system.store.intercept(part, async ({ ask, pass }) => {
      const response = await ask();
      asked.open();
      await answer.opened.then(() => pass(response));
    });
    const early = Promise.all(Array.from({ length: 20 }, () => ls(prefix)));
    await asked.opened.then(() => vi.waitUntil(() => system.gateway.inUse.slots === 20));
    await put(`${prefix}a`);
    heal();
    expect((await ls(prefix)).keys).toEqual(['a']);
    answer.open();
    await early;
    expect([(await ls(prefix)).keys, system.store.requests(part).length]).toEqual([['a'], 2]);
  });

  test('while a write is under way, only the listings that could include it go to the store', async () => {
    const [prefix, other, arrived, proceed] = [folder(), folder(), gate(), gate()];
    system.store.intercept(`PUT /${bucket}/${prefix}`, ({ pass }) => {
      arrived.open();
      return proceed.opened.then(() => pass());
    });
    const write = put(`${prefix}a`);
    await arrived.opened;
    expect([(await ls(prefix)).why, (await ls(other)).why]).toEqual(['fwd=bypass; detail=held', 'fwd=miss']);
    proceed.open();
    await write;
    expect(await ls(prefix)).toMatchObject({ cache: 'MISS', keys: ['a'] });
  });

  test('rights are checked on a hit', async () => {
    const reader = { client: system.client.as(READER) };
    for (const prefix of ['data/', 'data/mine/']) await ls(prefix);
    expect(await list(reader, bucket, 'data/')).toMatchObject({ status: 403, cache: undefined });
    expect(await list(reader, bucket, 'data/mine/')).toMatchObject({ status: 200, cache: 'HIT' });
  });

  test("the store's refusal is passed on and not kept, and a long page is served whole", async () => {
    const prefix = folder();
    const answers = [
      [503, '<Error><Code>SlowDown</Code></Error>'],
      [200, `<List>${'x'.repeat(300_000)}</List>`],
    ];
    system.store.intercept(encodeURIComponent(prefix), ({ outgoing }) => {
      const [status, body] = answers.shift();
      outgoing.writeHead(status).end(body);
    });
    const seen = [await ls(prefix), await ls(prefix), await ls(prefix)].map((it) => [
      it.status,
      it.cache,
      it.body.length,
    ]);
    expect(seen).toEqual([
      [503, 'MISS', 36],
      [200, 'MISS', 300_013],
      [200, 'HIT', 300_013],
    ]);
  });

  test.runIf(nodes > 0)('a write outside the rules asks no further node, and one under a rule asks one', async () => {
    const spies = system.nodes.map(({ node }) => vi.spyOn(node, 'change'));
    const namesAsked = async (key: string) => {
      for (const spy of spies) spy.mockClear();
      await put(key);
      return spies.flatMap(({ mock }) => mock.calls).flatMap(([{ names, listed }]) => [...names, ...listed]).length;
    };
    expect([await namesAsked('elsewhere'), await namesAsked('data/a')]).toEqual([2, 4]);
  });
});

test('no listing is cached while some node lacks the rule', async () => {
  const bucket = uniqueName('lists');
  const system = await systemForTest({ nodes: 2, roster: true, env: settingsFor(bucket) });
  await system.store.createBucket({ name: bucket });
  const eventuallyHits = () =>
    vi.waitFor(async () => expect((await list(system, bucket, 'data/')).why).toBe('hit'), 10_000);
  await eventuallyHits();
  const older = await system.addNode({ CACHE_RULES: '' });
  await system.settled();
  // A write that first tried a former owner would leave a hold there, for 15 s.
  await system.view.refresh();
  for (let i = 1; i <= 15; i++) {
    await system.client.put(`${bucket}/data/${i}`, 'x');
    expect((await list(system, bucket, 'data/')).keys).toHaveLength(i);
  }
  await older.close();
  await eventuallyHits();
});
