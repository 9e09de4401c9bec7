// The manual's commands, typed into a shell as they stand. Only addresses and placeholders are filled in.
import { execFile } from 'node:child_process';
import { copyFileSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../lib/net/address.ts';
import { keyEnv } from '../operating/operate.ts';
import { spawnCli } from '../rig/cli.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { shellBlocksOf } from '../rig/manual.ts';
import { STORE_KEY, startStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';

const PAGES = ['README.md', ...['commands', 'troubleshooting', 'configuration', 'deploy'].map((it) => `docs/${it}.md`)];
/** These need AWS, or have checks of their own. */
const NOT_HERE = /^(npm|npx|aws (--profile|secretsmanager)) .*\n/gm;

/** A server gets the settings that its page leaves out, and is stopped once it serves. Any other command runs as it is. */
const COMMAND = `#!/bin/bash
cli="${process.execPath} ${resolve('dist/cli.js')}"
[[ $1 =~ ^(serve|node)$ ]] || exec $cli "$@"
[[ $2 == --check ]] && exec $cli "$@" --config ~/server.env
coproc timeout 30 $cli "$@" --config ~/server.env
server=$COPROC_PID
grep -m1 '"msg":"Serving' <&"\${COPROC[0]}"; found=$?
kill $server; exit $found
`;

test('every command that can run here succeeds', { timeout: 300_000 }, async () => {
  const [dev, store, home] = [
    spawnCli(['dev', '--port', '0'], { FLEET_LEASE_SECONDS: '1' }),
    await startStore(),
    temporaryFolder(),
  ];
  onTestFinished(() => dev.stop().then(() => store.close()));
  await store.createBucket({ name: 'fleet' }).catch(() => {});
  const [, url] = await dev.printed(/Function URL +(\S+)/);
  await dev.printed(/Ready/);
  mkdirSync(join(home, 'bin'));
  writeFileSync(join(home, 'bin/s3-cache'), COMMAND, { mode: 0o755 });
  symlinkSync(resolve('.cache/clients/bin/aws2'), join(home, 'bin/aws'));
  copyFileSync('README.md', join(home, 'README.md'));
  const ports = await Promise.all([freePort(), freePort()]);
  const filledIn = (block: string) =>
    block
      .replace(NOT_HERE, '')
      .replaceAll('node dist/cli.js', 's3-cache')
      .replace(/http:\/\/127.0.0.1:808[01]|(?<=--endpoint )URL/g, url)
      .replace(/s3:\/\/photos/g, 's3://demo')
      .replace(/:707([01])/g, (_, i) => `:${ports[i]}`)
      .replace('http://127.0.0.1:9000', store.env.UPSTREAM_ENDPOINT)
      .replace('KEY_ID=...', `KEY_ID=${STORE_KEY.accessKeyId}`)
      .replace('ACCESS_KEY=...', `ACCESS_KEY=${STORE_KEY.secretAccessKey}`)
      .replace(/ &$/gm, '');
  const settings = Object.entries({ ...store.env, ...CLIENT_ENV, LISTEN_ADDR: '127.0.0.1:0' });
  writeFileSync(join(home, 'server.env'), settings.map((pair) => pair.join('=')).join('\n'));
  // Each page gets a terminal of its own.
  const script = PAGES.map((page) => `(\n${shellBlocksOf(page).map(filledIn).join('')})\n`).join('');
  const env = {
    PATH: `${home}/bin:/usr/bin:/bin`,
    HOME: home,
    ...keyEnv(),
    AWS_EC2_METADATA_DISABLED: 'true',
    AWS_ENDPOINT_URL: 'http://127.0.0.1:1',
  };
  const { stdout, stderr } = await promisify(execFile)('bash', ['-euxc', script], { env, cwd: home });
  expect(stderr.match(/^\+ (s3-cache|aws) /gm)?.length).toBeGreaterThan(18);
  expect(stdout).toContain('# s3-cache-fleet');
});
