// Real clients that get their key from `s3-cache credentials`, with the profile that the manual gives.
import { writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { afterAll, beforeAll, test, vi } from 'vitest';
import { roleArn, sessionArn, startSts } from '../rig/sts.ts';
import { useFleet } from './fleet.ts';

vi.setConfig({ testTimeout: 120_000 });

const sts = await startSts();
const fleet = useFleet({
  CLIENT_ROLES: JSON.stringify([{ arn: roleArn('app'), access: 'write' }]),
  CLIENT_ROLES_HOSTS: '*',
  CLIENT_ROLES_STS_ENDPOINT: sts.url,
});
let name: string;

beforeAll(async () => {
  name = `${await fleet.store.createBucket()}/object`;
  await fleet.client.put(name, 'content');
});
afterAll(sts.close);

function runAs(arn: string, url: string, flags: string, command: string, args: string[], isInEnvironment = false) {
  const { accessKeyId, secretAccessKey, sessionToken } = sts.identity(arn);
  const config = join(fleet.folder(), 'config');
  writeFileSync(
    config,
    `[profile cache]
region = us-east-1
endpoint_url = ${url}
credential_process = ${process.execPath} ${resolve('dist/cli.js')} credentials --endpoint ${url} ${flags}
[profile work]
aws_access_key_id = ${accessKeyId}
aws_secret_access_key = ${secretAccessKey}
aws_session_token = ${sessionToken}
`,
  );
  const trust = { AWS_CA_BUNDLE: fleet.caFile, NODE_EXTRA_CA_CERTS: fleet.caFile };
  const key = isInEnvironment
    ? { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey, AWS_SESSION_TOKEN: sessionToken }
    : { AWS_ACCESS_KEY_ID: '', AWS_SECRET_ACCESS_KEY: '' };
  return fleet.run(command, args, { ...trust, ...key, AWS_CONFIG_FILE: config, AWS_PROFILE: 'cache' });
}

test.concurrent('the AWS CLI reads through the Lambda handler', async ({ expect }) => {
  const url = fleet.urls['the Lambda handler'];
  expect(await runAs(sessionArn('app'), url, '--profile work', 'aws2', ['s3', 'cp', `s3://${name}`, '-'])).toBe(
    'content',
  );
});

test.concurrent('boto3 writes, reads and presigns', async ({ expect }) => {
  const [bucket] = name.split('/');
  const program = `import boto3
s3, where = boto3.client("s3"), dict(Bucket="${bucket}", Key="boto3")
s3.put_object(**where, Body=b"from boto3")
assert s3.get_object(**where)["Body"].read() == b"from boto3"
print(s3.generate_presigned_url("get_object", where))`;
  const response = await fetch(
    await runAs(sessionArn('app'), fleet.urls.HTTP, '--profile work', 'python', ['-c', program]),
  );
  expect([await response.text(), response.headers.get('x-cache')]).toEqual(['from boto3', 'HIT']);
});

test.concurrent('with the identity in the environment, boto3 needs the profile by name', async ({ expect }) => {
  const [Bucket, Key] = name.split('/');
  const readWith = (session: string) => {
    const program = `import boto3\nprint(boto3.Session(${session}).client("s3").get_object(Bucket="${Bucket}", Key="${Key}")["Body"].read().decode())`;
    return runAs(sessionArn('app'), fleet.urls.HTTP, '', 'python', ['-c', program], true);
  };
  expect(await readWith('profile_name="cache"')).toContain('content');
  await expect(readWith('')).rejects.toThrow(/InvalidAccessKeyId|InvalidToken/);
});

test.concurrent.for([
  ['another role', sessionArn('app2'), '--profile work', 'is not in CLIENT_ROLES'],
  ["no profile but the cache's own", sessionArn('app'), '', 'Found no AWS identity'],
])('with %s, the AWS CLI shows why it has no key', async ([, arn, flags, message], { expect }) => {
  await expect(runAs(arn, fleet.urls.HTTP, flags, 'aws2', ['s3', 'ls'])).rejects.toThrow(message);
});
