import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { expect, onTestFinished, test } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { spawnServe } from '../rig/cli.ts';
import { open, RawClient, readAnswer } from '../rig/client.ts';
import { startStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';

test('a signed PUT above 2 GiB passes in flat memory', { timeout: 300_000 }, async () => {
  const pieces = new Array<Buffer>(2100).fill(Buffer.alloc(MiB, 'piece'));
  const store = await startStore();
  const server = await spawnServe({ ...store.env, ...CLIENT_ENV });
  onTestFinished(async () => {
    await server.stop();
    await store.close();
  });
  let received = 0;
  store.intercept('PUT /bucket/huge', async ({ incoming, outgoing }) => {
    for await (const chunk of incoming) received += chunk.length;
    outgoing.end();
  });
  const peakMiB = () =>
    Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${server.child.pid}/status`, 'utf8'))?.[1]) / 1024;
  const before = peakMiB();

  const sha256 = pieces.reduce((state, piece) => state.update(piece), createHash('sha256')).digest('hex');
  const { path, headers } = await new RawClient(server.url).sign('PUT', 'bucket/huge', {
    headers: { 'x-amz-content-sha256': sha256, 'content-length': String(pieces.length * MiB) },
  });
  const { request, response } = open(server.url, 'PUT', path, headers);
  await pipeline(pieces, request);
  expect([(await readAnswer(await response)).status, received]).toEqual([200, pieces.length * MiB]);
  console.info(`Peak memory rose from ${before.toFixed()} to ${peakMiB().toFixed()} MiB.`);
  expect(peakMiB() - before).toBeLessThan(128);
});
