import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { parseMetrics, serveForTest } from '../cli/processes.ts';
import { temporaryFolder } from '../rig/folder.ts';

it('promtool finds no fault with /metrics or with the text file', async () => {
  const directory = temporaryFolder();
  const server = await serveForTest({ ADMIN_ADDR: '127.0.0.1:0', PROMETHEUS_TEXTFILE_DIR: directory });
  const { client, bucket } = server;
  await client.put(`${bucket}/key`, 'text');
  for (const key of ['key', 'key', 'missing']) await client.get(`${bucket}/${key}`);
  await client.get('not a bucket/key');
  const scraped = await (await fetch(`${server.adminUrl}/metrics`)).text();
  await server.stop();

  for (const input of [scraped, readFileSync(join(directory, 's3_cache.prom'), 'utf8')]) {
    expect(parseMetrics(input).s3_cache_cache_hit_total).toBe(1);
    const verdict = spawnSync('.cache/promtool/usr/bin/promtool', ['check', 'metrics'], { input, encoding: 'utf8' });
    expect(verdict).toMatchObject({ status: 0, stdout: '', stderr: '' });
  }
});
