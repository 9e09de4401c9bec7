import { expect, it } from 'vitest';
import { runCli } from '../rig/cli.ts';
import { CLIENT_ENV } from '../rig/system.ts';
import { serveForTest, takenPort } from './processes.ts';

const TWO = { WORKER_THREADS: '2' };

it('no worker outlives a primary that is killed', async () => {
  const { stop, url } = await serveForTest(TWO);
  expect(await stop('SIGKILL')).toMatchObject({ stderr: '' });
  await expect(fetch(url)).rejects.toThrow();
});

it('workers that cannot start say so once', async () => {
  const LISTEN_ADDR = `127.0.0.1:${await takenPort()}`;
  expect(await runCli(['serve'], { ...CLIENT_ENV, ...TWO, LISTEN_ADDR })).toEqual({
    status: 1,
    stdout: expect.stringMatching(/^.*"Starting"}\n$/),
    stderr: `s3-cache: ${LISTEN_ADDR} is in use. Change LISTEN_ADDR.\n`,
  });
});
