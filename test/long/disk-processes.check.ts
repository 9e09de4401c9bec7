import { cpSync, mkdirSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { KiB } from '../../lib/memory/bytes.ts';
import { ask, askedDuring, LITTLE_MEMORY, putObjects, readAll } from '../disk/objects.ts';
import { runCli, spawnServe } from '../rig/cli.ts';
import { RawClient } from '../rig/client.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { CLIENT_ENV, useSystem } from '../rig/system.ts';

const system = useSystem({ nodes: 0 });
const envFor = (CACHE_DISK_DIR: string, extra = {}) => ({
  ...system.store.env,
  ...CLIENT_ENV,
  ...LITTLE_MEMORY,
  LISTEN_ADDR: '127.0.0.1:0',
  UPSTREAM_HEDGE_RATIO: '0',
  CACHE_DISK_DIR,
  CACHE_DISK_SIZE_BYTES: '1GiB',
  ...extra,
});

async function serve(onTestFinished, env) {
  const server = await spawnServe(env);
  onTestFinished(() => server.stop('SIGKILL'));
  return { ...server, client: new RawClient(server.url) };
}

/** On a busy machine, a server answers before its files have been divided and indexed. */
const untilIndexed = (server, records: number) =>
  vi.waitFor(async () => {
    const { nodes } = await ask(server, 'GET', 'stats');
    expect(nodes.reduce((sum, { stats }) => sum + stats.disk.entries, 0)).toBe(records);
  }, 20_000);

describe.concurrent('a real server', () => {
  test.for([
    ['SIGTERM', '1'],
    ['SIGKILL', '1'],
    ['SIGTERM', '2'],
  ] as const)('keeps its bytes through %s, with %s workers', async ([signal, WORKER_THREADS], { onTestFinished }) => {
    const env = envFor(join(temporaryFolder(onTestFinished), 'a folder with a long name '.repeat(5)), {
      WORKER_THREADS,
    });
    const bucket = await system.store.createBucket();
    let count = 0;
    const own = { store: system.store, bucket, newName: () => `${bucket}/${count++}` };
    const objects = await putObjects(own, [...Array(20).fill(20 * KiB), 1500 * KiB]);
    const first = await serve(onTestFinished, env);
    await readAll(first.client, objects);
    if (signal === 'SIGKILL') await setTimeout(3000);
    expect((await first.stop(signal)).stderr).toBe('');
    const second = await serve(onTestFinished, env);
    expect(await askedDuring(own, () => readAll(second.client, objects))).toEqual(Array(21).fill('HEAD'));
  });

  test.for([
    ['in clear text', ''],
    ['encrypted', 'a1'.repeat(32)],
  ])('keeps its bytes %s while the number of workers changes', async ([, CACHE_DISK_KEY], { onTestFinished }) => {
    const env = envFor(temporaryFolder(onTestFinished), { CACHE_DISK_KEY, CACHE_MAX_SIZE_BYTES: '4MiB' });
    const bucket = await system.store.createBucket();
    let count = 0;
    const own = { store: system.store, bucket, newName: () => `${bucket}/${count++}` };
    const objects = await putObjects(own, [...Array(20).fill(20 * KiB), 3000 * KiB]);
    for (const [i, WORKER_THREADS] of ['1', '3', '2', 'auto'].entries()) {
      const server = await serve(onTestFinished, { ...env, WORKER_THREADS });
      if (i > 0) await untilIndexed(server, 21 + Math.ceil(3000 / 64));
      const asked = await askedDuring(own, () => readAll(server.client, objects));
      if (i > 0) expect(asked, WORKER_THREADS).toEqual(Array(21).fill('HEAD'));
      expect(await server.stop()).toMatchObject({ status: 0, stderr: '' });
    }
  });

  test('does not start on a folder that is in use, cannot be made, or is too small to divide', async ({
    onTestFinished,
  }) => {
    const folder = temporaryFolder(onTestFinished);
    writeFileSync(join(folder, 'file'), '');
    (await serve(onTestFinished, envFor(folder))).child.kill('SIGSTOP');
    const refusals = [
      ['node', envFor(folder), 'CACHE_DISK_DIR is in use by another running server'],
      ['serve', envFor(folder, { WORKER_THREADS: '2' }), 'CACHE_DISK_DIR is in use by another running server'],
      ['serve', envFor(join(folder, 'file/cache')), 'CACHE_DISK_DIR must be a folder on a local disk'],
      ['serve', envFor(folder, { CACHE_DISK_SIZE_BYTES: '' }), 'CACHE_DISK_SIZE_BYTES must be set along with'],
      ['serve', envFor(join(folder, 'b'), { WORKER_THREADS: '2', CACHE_DISK_SIZE_BYTES: '31MiB' }), '16MiB for each'],
    ] as const;
    for (const [command, env, message] of refusals)
      expect(await runCli([command], env)).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
  });

  test("keeps its files to itself, removes those with nothing live, and leaves others' alone", async ({
    onTestFinished,
  }) => {
    const folder = temporaryFolder(onTestFinished);
    const others = ['notes.txt', 's3-cache-3-0-0000000001-00000000.segment', 's3-cache-00000000.lock'];
    for (const name of [...others, 's3-cache-1-3-0000000003-00000000.segment']) writeFileSync(join(folder, name), name);
    const [link, subfolder] = [1, 2].map((id) => `s3-cache-1-0-000000000${id}-00000000.segment`);
    symlinkSync('notes.txt', join(folder, link));
    mkdirSync(join(folder, subfolder));
    const server = await serve(onTestFinished, envFor(folder));
    await readAll(server.client, await putObjects(system, [100]));
    await server.stop();
    const ours = readdirSync(folder).filter((name) => ![...others, link, subfolder].includes(name));
    expect(ours).toEqual([expect.stringMatching(/^s3-cache-1-0-[\d]+-[\da-f]+\.segment$/)]);
    expect(statSync(join(folder, ours[0])).mode & 0o777).toBe(0o600);
    expect([...others, link].map((name) => readFileSync(join(folder, name), 'utf8'))).toEqual([...others, 'notes.txt']);
  });
});

// The files were written by the first release that had a disk, and must never change. One is sealed, and one is not.
test.for(['1', '2'])(
  'a folder of format 1 opens whole, with %s workers',
  async (WORKER_THREADS, { onTestFinished }) => {
    const folder = temporaryFolder();
    cpSync('test/disk/format-1', folder, { recursive: true });
    const texts = { 'sealed/sm%C3%A4ll': 'small', 'sealed/large': 'large '.repeat(11_000), 'unsealed/small': 'other' };
    system.store.intercept('/fixture/', ({ url, method, outgoing }) => {
      const text = texts[url.replace('/fixture/', '')];
      const headers = { etag: '"fixed"', 'last-modified': new Date(1e12).toUTCString(), 'content-length': text.length };
      outgoing.writeHead(200, headers).end(method === 'GET' ? text : undefined);
    });
    const { client } = await serve(onTestFinished, envFor(folder, { WORKER_THREADS }));
    await untilIndexed({ client }, 5);
    const asked = await askedDuring({ store: system.store, bucket: '/fixture/' }, async () => {
      for (const [key, text] of Object.entries(texts))
        expect((await client.get(`fixture/${decodeURI(key)}`)).text).toBe(text);
    });
    expect(asked).toEqual(['HEAD', 'HEAD', 'HEAD']);
  },
);
