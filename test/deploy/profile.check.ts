import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { SANDBOX_KEY } from '../../sandbox/s3/server.ts';
import { startDeployment } from './deployment.ts';
import { scratch, synthesise } from './synth.ts';

test("the stack's profile command sets up an AWS CLI that downloads through a buffered Function URL", async () => {
  const { template } = synthesise({ invokeMode: 'buffered' });
  const deployment = await startDeployment(template);
  onTestFinished(deployment.close);
  const { client } = await deployment.startFunctionUrl();
  const name = `${template.output('CacheBucket')}/large`;
  const body = Buffer.alloc(9_000_000, 'text');
  await deployment.owner.put(name, body);

  const { accessKeyId, secretAccessKey } = SANDBOX_KEY;
  const credentials = join(scratch, 'credentials');
  writeFileSync(credentials, `[default]\naws_access_key_id=${accessKeyId}\naws_secret_access_key=${secretAccessKey}\n`);
  const env = {
    PATH: `${resolve('.cache/localstack/bin')}:${process.env.PATH}`,
    HOME: scratch,
    AWS_SHARED_CREDENTIALS_FILE: credentials,
    AWS_EC2_METADATA_DISABLED: 'true',
    AWS_ENDPOINT_URL_SECRETS_MANAGER: deployment.secrets.url,
  };
  const setUp = template.output('CacheProfileCommand').replace(template.output('CacheEndpoint'), client.url);
  expect(setUp).toContain(`endpoint_url ${client.url} `);
  const script = `${setUp} && aws --profile s3-cache s3 cp s3://${name} copy`;
  await promisify(execFile)('sh', ['-c', script], { env, cwd: scratch });
  expect(readFileSync(join(scratch, 'copy')).equals(body)).toBe(true);
}, 180_000);
