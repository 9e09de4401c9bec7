import * as sdk from '@aws-sdk/client-s3';
import { expect, it } from 'vitest';
import { TrustedProxies } from '../../lib/net/client-address.ts';
import { operationName } from '../../lib/s3/operation-name.ts';
import { splitName } from '../../lib/s3/target.ts';

/** These go to other services than a bucket's endpoint. */
const ELSEWHERE = /^(ListDirectoryBuckets|WriteGetObjectResponse)/;
const INPUT = { Bucket: 'bucket', Key: 'k', UploadId: 'u', PartNumber: 1, CopySource: 'a/b', AnnotationName: 'n' };

it("gives each request of AWS's SDK the name of its command", async () => {
  const client = new sdk.S3Client({
    ...{ endpoint: 'http://127.0.0.1:1', region: 'us-east-1', forcePathStyle: true },
    credentials: { accessKeyId: 'a', secretAccessKey: 'b' },
  });
  // The request is thrown back before anything is sent.
  client.middlewareStack.add(() => (args) => Promise.reject(args), { step: 'build', priority: 'high' });
  const commands = Object.entries(sdk).filter(([name]) => /^\w+Command$/.test(name) && !ELSEWHERE.test(name));
  expect(commands.length).toBeGreaterThan(100);
  for (const [name, Command] of commands) {
    const { request } = await client.send(new Command({ ...INPUT, Id: 'i' })).catch((args) => args);
    const params = Object.entries<string>(request.query).filter(([field]) => field !== 'x-id');
    expect
      .soft(operationName(request, { ...splitName(request.path.slice(1)), params }))
      .toBe(name.replace(/Command$/, ''));
  }
});

it.each([
  ['192.0.2.1', '198.51.100.7', '192.0.2.1'],
  ['::ffff:10.0.0.1', undefined, '10.0.0.1'],
  ['::ffff:10.0.0.1', 'made-up, 203.0.113.9,198.51.100.7:4711 , 10.1.1.1', '198.51.100.7'],
  ['fd00::1', '[2001:db8::1]:443', '2001:db8::1'],
  ['10.0.0.1', '198.51.100.7, unknown', '10.0.0.1'],
  ['10.0.0.1', '10.0.0.3, 10.0.0.2', '10.0.0.3'],
])('finds the client of a connection from %s that is forwarded for %s', (remote, header, client) => {
  expect(new TrustedProxies(['10.0.0.0/8', 'fd00::1']).clientOf(remote, header)).toBe(client);
});
