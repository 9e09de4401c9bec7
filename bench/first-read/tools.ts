// Real tools as clients. Each run is a new Python, so it remembers nothing.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { KEY } from '../rig/requests.ts';
import type { Client } from './clients.ts';

const run = promisify(execFile);

const ENVIRONMENT = {
  AWS_ACCESS_KEY_ID: KEY.accessKeyId,
  AWS_SECRET_ACCESS_KEY: KEY.secretAccessKey,
  AWS_REGION: 'us-east-1',
  AWS_DEFAULT_REGION: 'us-east-1',
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_CONFIG_FILE: '/dev/null',
  AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
};

/** `name` is a function of tools.py, and `python` the tool of test/rig/install that has its packages. */
export function tool(name: string, args: string[], python: 'readers' | 'awscli' = 'readers'): Client {
  return async ({ url, bucket }) => {
    const all = ['bench/first-read/tools.py', name, url, bucket, ...args];
    const { stdout } = await run(`.cache/${python}/bin/python`, all, { env: ENVIRONMENT, timeout: 600_000 });
    return JSON.parse(stdout);
  };
}
