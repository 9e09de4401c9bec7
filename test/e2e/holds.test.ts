// Writes whose outcome is late or unknown, and objects that change in the middle of a response.

import { randomBytes } from 'node:crypto';
import { describe, expect, test, vi } from 'vitest';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { digest, open } from '../rig/client.ts';
import { gate } from '../rig/store.ts';
import { needs } from '../rig/stores.ts';
import { useSystem } from '../rig/system.ts';

const system = useSystem({
  env: { CACHE_BLOCK_SIZE_BYTES: '128KiB', CACHE_LOCAL_SIZE_BYTES: '0' },
});

async function cached() {
  const name = system.newName();
  await system.client.put(name, 'old');
  await system.client.get(name);
  return name;
}

test('while a write runs, its key is read from the store, and it is answered only when its body has ended', async () => {
  const name = await cached();
  const [stored, finish] = [gate(), gate()];
  system.store.intercept(`PUT /${name}`, async ({ ask, outgoing }) => {
    (await ask()).resume();
    outgoing.writeHead(200).write(' ');
    stored.open();
    await finish.opened;
    outgoing.end('<Done/>');
  });
  const answered = vi.fn((answer) => answer);
  const write = system.client.put(name, 'new').then(answered);
  await stored.opened;
  const during = await system.client.get(name);
  expect([during.text, during.headers['cache-status'], answered.mock.calls]).toEqual([
    'new',
    's3-cache; fwd=bypass; detail=held',
    [],
  ]);
  finish.open();
  expect((await write).text).toBe(' <Done/>');
  expect((await system.client.get(name)).cache).toBe('MISS');
});

test('a write whose outcome is unknown keeps its hold, so it is seen even if the store carries it out later', async () => {
  const name = await cached();
  system.store.intercept(`PUT /${name}`, ({ incoming, outgoing }) => incoming.toArray().then(() => outgoing.destroy()));
  expect((await system.client.put(name, 'late')).status).toBe(503);
  expect(await system.client.get(name)).toMatchObject({ cache: 'BYPASS', text: 'old' });
  await system.store.direct.put(name, 'late');
  expect((await system.client.get(name)).text).toBe('late');
});

test('an answer too long to keep goes ahead, and its end waits for the release', async () => {
  const name = await cached();
  const answer = randomBytes(9 * MiB);
  system.store.intercept(`PUT /${name}`, ({ ask, outgoing }) =>
    ask().then((response) => response.resume().on('end', () => outgoing.end(answer))),
  );
  expect(digest((await system.client.put(name, 'new')).body)).toBe(digest(answer));
  expect(await system.client.get(name)).toMatchObject({ cache: 'MISS', text: 'new' });
});

test('when a block turns out to have changed around the cache, the client gets the new object and never a 412', async () => {
  const [name, fresh] = [system.newName(), randomBytes(300 * KiB)];
  await system.client.put(name, randomBytes(300 * KiB));
  await system.client.get(name, { headers: { range: 'bytes=0-9' } });
  await system.store.direct.put(name, fresh);
  for (const cache of ['BYPASS', 'MISS', 'HIT']) {
    const answer = await system.client.get(name);
    expect([answer.status, answer.cache, digest(answer.body)]).toEqual([200, cache, digest(fresh)]);
  }
});

describe('an object that is overwritten after the first bytes have gone out', () => {
  async function overwriteDuringRead(bucket: string) {
    const [name, body] = [`${bucket}/large`, randomBytes(9 * MiB)];
    await system.client.put(name, body);
    await system.client.head(name);
    const overwritten = gate();
    system.store.intercept(`GET /${name}`, async ({ headers, pass }) => {
      if (headers.range?.startsWith(`bytes=${5 * MiB}-`)) await overwritten.opened;
      await pass();
    });
    const { path, headers } = await system.client.sign('GET', name);
    const exchange = open(system.url, 'GET', path, headers);
    exchange.request.end();
    const received = (await exchange.response).toArray().then(
      (chunks) => digest(Buffer.concat(chunks)),
      () => 'cut',
    );
    await system.client.put(name, 'another version');
    overwritten.open();
    return { received: await received, sent: digest(body) };
  }

  test('is finished by its version id', async ({ skip }) => {
    needs({ skip }, 'versioning');
    const { received, sent } = await overwriteDuringRead(await system.store.createBucket({ versioned: true }));
    expect([received, system.total('cache.cut_response')]).toEqual([sent, 0]);
  });

  test('is cut and counted if it has none', async () => {
    const { received } = await overwriteDuringRead(system.bucket);
    expect([received, system.total('cache.cut_response')]).toEqual(['cut', 1]);
  });
});
