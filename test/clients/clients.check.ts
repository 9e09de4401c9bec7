import { createReadStream, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { fileURLToPath } from 'node:url';
import * as s3 from '@aws-sdk/client-s3';
import { Upload } from '@aws-sdk/lib-storage';
import { getSignedUrl } from '@aws-sdk/s3-request-presigner';
import { Client as Minio } from 'minio';
import { describe, expect, test, vi } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { CLIENT_KEY, digest, exchange, sdkClient, uniqueName } from '../rig/client.ts';
import { contentsOf, digestOfFile, type Entry, ODD_NAMES, treeWith, useFleet } from './fleet.ts';

vi.setConfig({ testTimeout: 300_000, maxConcurrency: 3 });

const fleet = useFleet();
const script = (name: string) => fileURLToPath(new URL(name, import.meta.url));
const curl = (...args: string[]) => fleet.run('curl', ['-sS', '--cacert', fleet.caFile, ...args]);
const digestOfStream = async (stream: unknown) => digest(Buffer.concat(await (stream as Readable).toArray()));

const SERVERS = ['HTTP', 'TLS'] as const;
const SIZES: { entry: Entry; up: number; down: number }[] = [
  { entry: 'HTTP', up: 100e6, down: 100e6 },
  { entry: 'TLS', up: 20 * MiB, down: 20 * MiB },
  { entry: 'the Lambda handler', up: 3 * MiB, down: 20 * MiB },
];

/** An object of `size` bytes, put there around the cache. Returns its digest. */
async function plant(name: string, size: number) {
  const body = readFileSync(join(fleet.folder({ file: size }), 'file'));
  await fleet.store.direct.put(name, body);
  return digest(body);
}

const awsCli =
  (command: string, entry: Entry, env: Record<string, string> = {}) =>
  (...args: string[]) =>
    fleet.run(command, args, { AWS_ENDPOINT_URL: fleet.urls[entry], AWS_CA_BUNDLE: fleet.caFile, ...env });

const rcloneCli =
  (entry: Entry, env: Record<string, string> = {}) =>
  (...args: string[]) =>
    fleet.run('rclone', ['--ca-cert', fleet.caFile, '--retries=1', '--low-level-retries=1', ...args], {
      RCLONE_CONFIG_CACHE_TYPE: 's3',
      RCLONE_CONFIG_CACHE_PROVIDER: 'Other',
      RCLONE_CONFIG_CACHE_ENV_AUTH: 'true',
      RCLONE_CONFIG_CACHE_ENDPOINT: fleet.urls[entry],
      ...env,
    });

const resticCli =
  (entry: Entry, place: string, env: Record<string, string> = {}) =>
  (...args: string[]) =>
    fleet.run('restic', ['-r', `s3:${fleet.urls[entry]}/${place}`, '--cacert', fleet.caFile, ...args], {
      RESTIC_PASSWORD: 'password',
      ...env,
    });

describe.concurrent('with default settings', () => {
  test.each(SIZES)('AWS CLI v2 over $entry: $up bytes up and $down down', async ({ entry, up, down }) => {
    const aws = awsCli('aws2', entry);
    const [bucket, source, copy] = [await fleet.store.createBucket(), fleet.folder(treeWith(up)), fleet.folder()];
    await aws('s3', 'sync', source, `s3://${bucket}/tree`);
    await aws('s3', 'sync', `s3://${bucket}/tree`, copy);
    expect(contentsOf(copy)).toEqual(contentsOf(source));

    if (down > up) {
      const planted = await plant(`${bucket}/planted`, down);
      await aws('s3', 'cp', `s3://${bucket}/planted`, copy);
      expect(digestOfFile(copy, 'planted')).toBe(planted);
    }
    await aws('s3', 'cp', join(source, 'plain.txt'), `s3://${bucket}/a b+c`);
    await aws('s3', 'mv', `s3://${bucket}/a b+c`, `s3://${bucket}/moved é`);
    expect(await aws('s3', 'ls', `s3://${bucket}`)).toMatch(/^PRE tree\/\n.* 1 moved é(\n.* planted)?$/);
    await curl('-fo', join(copy, 'by-url'), await aws('s3', 'presign', `s3://${bucket}/moved é`));
    expect(digestOfFile(copy, 'by-url')).toBe(digestOfFile(source, 'plain.txt'));

    await aws('s3', 'rm', '--recursive', `s3://${bucket}`);
    expect(await fleet.keysIn(bucket)).toEqual([]);
    expect((await fleet.client.get(`${bucket}/tree/large`)).status).toBe(404);
  });

  test.each(SERVERS)('AWS CLI v1 over %s', async (entry) => {
    const [bucket, source, copy] = [await fleet.store.createBucket(), fleet.folder(treeWith(9 * MiB)), fleet.folder()];
    const aws = awsCli('aws', entry);
    await aws('s3', 'sync', source, `s3://${bucket}`);
    await aws('s3', 'cp', '--recursive', `s3://${bucket}`, copy);
    expect(contentsOf(copy)).toEqual(contentsOf(source));

    await curl('-fo', join(copy, 'by-url'), await aws('s3', 'presign', `s3://${bucket}/plain.txt`));
    expect(digestOfFile(copy, 'by-url')).toBe(digestOfFile(source, 'plain.txt'));
  });

  test.each(SERVERS)('boto3 over %s', async (entry) => {
    const [bucket, folder] = [uniqueName('boto'), fleet.folder({ up: 9 * MiB })];
    const args = [script('with_boto3.py'), fleet.urls[entry], bucket, join(folder, 'up'), join(folder, 'down')];
    const seen = JSON.parse(await fleet.run('python', args, { AWS_CA_BUNDLE: fleet.caFile }));
    expect(digestOfFile(folder, 'down')).toBe(digestOfFile(folder, 'up'));
    expect(seen.keys).toEqual(['a b+c/é.txt', 'copy', 'large']);
    expect(seen.reads).toEqual(['MISS', 'HIT'].map((cache) => ['from boto3', { colour: 'teal' }, cache]));
    expect(await fleet.keysIn(bucket)).toEqual(['a b+c/é.txt']);
    expect(await curl(seen.version4Url)).toBe('from boto3');
  });

  test.each(SIZES)('boto3 with version 2 over $entry', async ({ entry }) => {
    const bucket = uniqueName('boto');
    const args = [script('with_boto3_v2.py'), fleet.urls[entry], bucket];
    const { read, keys, urls } = JSON.parse(await fleet.run('python', args, { AWS_CA_BUNDLE: fleet.caFile }));
    expect([read, keys]).toEqual(['in parts', ['a b+c/é.txt']]);
    for (const url of Object.values(urls)) expect(url).toContain('AWSAccessKeyId=');

    await curl('-fX', 'PUT', '-H', 'Content-Type: text/plain', '-d', 'by URL', urls.put);
    const stored = await fleet.store.direct.head(`${bucket}/a b+c/é.txt`);
    expect(stored.headers).toMatchObject({ 'content-type': 'text/plain', 'x-amz-meta-colour': 'teal & red' });
    const get = () => curl('-f', '-w', ' %header{x-cache} %header{content-disposition}', urls.get);
    expect([await get(), await get()]).toEqual(['MISS', 'HIT'].map((it) => `by URL ${it} inline; filename="R&D.txt"`));
    for (const url of [urls.list, urls.listV2]) expect(await curl('-f', url)).toMatch(/<Key>a.*\.txt<\/Key>/);
    expect(await curl(`${urls.get}&attributes`)).toContain('does not sign the parameter attributes');
  });

  test.each(SIZES)('the JS SDK over $entry: $up bytes up and $down down', async ({ entry, up, down }) => {
    const sdk = sdkClient(fleet.urls[entry], CLIENT_KEY, { requestHandler: { httpsAgent: fleet.httpsAgent } });
    const [Bucket, source] = [uniqueName('sdk'), fleet.folder(treeWith(up))];
    const expected = contentsOf(source);
    await sdk.send(new s3.CreateBucketCommand({ Bucket }));
    for (const Key of Object.keys(expected))
      await new Upload({ client: sdk, params: { Bucket, Key, Body: createReadStream(join(source, Key)) } }).done();
    await sdk.send(new s3.PutObjectCommand({ Bucket, Key: 'stream', Body: createReadStream(join(source, 'large')) }));
    expected.stream = expected.large as string;
    if (down > up) expected.planted = await plant(`${Bucket}/planted`, down);

    const { Contents = [] } = await sdk.send(new s3.ListObjectsV2Command({ Bucket }));
    const downloaded: Record<string, string> = {};
    for (const { Key = '' } of Contents)
      downloaded[Key] = await digestOfStream((await sdk.send(new s3.GetObjectCommand({ Bucket, Key }))).Body);
    expect(downloaded).toEqual(expected);

    const object = { Bucket, Key: 'plain.txt' };
    const Metadata = { sent: 'as-a-parameter' };
    await curl('-fX', 'PUT', '-d', 'by URL', await getSignedUrl(sdk, new s3.PutObjectCommand({ ...object, Metadata })));
    expect(await sdk.send(new s3.HeadObjectCommand(object))).toMatchObject({ Metadata });
    expect(await curl(await getSignedUrl(sdk, new s3.GetObjectCommand(object)))).toBe('by URL');
    await sdk.send(new s3.DeleteObjectsCommand({ Bucket, Delete: { Objects: Contents.map(({ Key }) => ({ Key })) } }));
    expect(await fleet.keysIn(Bucket)).toEqual([]);
  });

  test.each(SERVERS)('minio-js over %s', async (entry) => {
    const { hostname, port } = new URL(fleet.urls[entry]);
    const minio = new Minio({
      endPoint: hostname,
      port: Number(port),
      useSSL: entry === 'TLS',
      accessKey: CLIENT_KEY.accessKeyId,
      secretKey: CLIENT_KEY.secretAccessKey,
      ...(entry === 'TLS' && { transportAgent: fleet.httpsAgent }),
    });
    const [bucket, source, copy] = [uniqueName('minio'), fleet.folder(treeWith(6 * MiB)), fleet.folder()];
    await minio.makeBucket(bucket);
    for (const name of Object.keys(contentsOf(source))) await minio.fPutObject(bucket, name, join(source, name));
    const names = (await minio.listObjectsV2(bucket, '', true).toArray()).map(({ name }) => name);
    for (const name of names) await minio.fGetObject(bucket, name, join(copy, name));
    expect(contentsOf(copy)).toEqual(contentsOf(source));
    await curl('-fX', 'PUT', '-d', 'by URL', await minio.presignedPutObject(bucket, 'plain.txt'));
    expect(await curl(await minio.presignedGetObject(bucket, 'plain.txt'))).toBe('by URL');
    await minio.removeObjects(bucket, names);
    expect(await fleet.keysIn(bucket)).toEqual([]);
  });

  test.each(SERVERS)('rclone over %s', async (entry) => {
    const rclone = rcloneCli(entry);
    const [bucket, source, copy] = [uniqueName('rclone'), fleet.folder(treeWith(6 * MiB)), fleet.folder()];
    await rclone('sync', source, `cache:${bucket}/first`);
    await rclone('check', '--download', source, `cache:${bucket}/first`);
    writeFileSync(join(source, 'plain.txt'), 'changed');
    rmSync(join(source, 'empty'));
    await rclone('sync', source, `cache:${bucket}/first`);
    await rclone('move', `cache:${bucket}/first`, `cache:${bucket}/second`);
    await rclone('sync', `cache:${bucket}/second`, copy);
    expect(contentsOf(copy)).toEqual(contentsOf(source));
    expect(await curl(await rclone('link', `cache:${bucket}/second/plain.txt`))).toBe('changed');
    await rclone('purge', `cache:${bucket}`);
    expect((await fleet.store.direct.get(bucket)).code).toBe('NoSuchBucket');
  });

  test.each([
    { entry: 'HTTP', flags: [] },
    { entry: 'TLS', flags: [] },
    { entry: 'HTTP', flags: ['--signature-v2'] },
  ] as const)('s3cmd $flags over $entry', async ({ entry, flags }) => {
    const { host } = new URL(fleet.urls[entry]);
    const transport = entry === 'TLS' ? `--ca-certs=${fleet.caFile}` : '--no-ssl';
    const s3cmd = (...args: string[]) =>
      fleet.run('s3cmd', [`--host=${host}`, `--host-bucket=${host}`, transport, ...flags, ...args]);
    const [bucket, source, copy] = [uniqueName('s3cmd'), fleet.folder(treeWith(16 * MiB)), fleet.folder()];
    await s3cmd('mb', `s3://${bucket}`);
    await s3cmd('sync', `${source}/`, `s3://${bucket}/`);
    await s3cmd('sync', `s3://${bucket}/`, `${copy}/`);
    expect(contentsOf(copy)).toEqual(contentsOf(source));
    const url = new URL(await s3cmd('signurl', `s3://${bucket}/${ODD_NAMES[1]}`, '+31536000'));
    await curl('-fo', join(copy, 'by-url'), fleet.urls[entry] + url.pathname + url.search);
    expect(digestOfFile(copy, 'by-url')).toBe(digestOfFile(source, ODD_NAMES[1] as string));
    await s3cmd('del', '--recursive', '--force', `s3://${bucket}`);
    expect(await fleet.keysIn(bucket)).toEqual([]);
  });

  test.each(SERVERS)('restic over %s', async (entry) => {
    const restic = resticCli(entry, uniqueName('restic'));
    const [source, copy] = [fleet.folder(treeWith(20 * MiB)), fleet.folder()];
    await restic('init');
    await restic('backup', source);
    expect(await restic('check', '--read-data')).toContain('no errors were found');
    await restic('restore', 'latest', '--target', copy);
    expect(contentsOf(join(copy, source))).toEqual(contentsOf(source));
  });

  test.each(SERVERS)('curl --aws-sigv4 over %s', async (entry) => {
    const user = `${CLIENT_KEY.accessKeyId}:${CLIENT_KEY.secretAccessKey}`;
    const signed = (...args: string[]) => curl('-f', '--aws-sigv4', 'aws:amz:us-east-1:s3', '--user', user, ...args);
    const [bucket, folder] = [await fleet.store.createBucket(), fleet.folder({ up: 2 * MiB })];
    const url = `${fleet.urls[entry]}/${bucket}/café:1`;
    await signed('-H', 'x-amz-content-sha256: UNSIGNED-PAYLOAD', '-T', join(folder, 'up'), url);
    for (const cache of ['MISS', 'HIT']) {
      expect(await signed('-o', join(folder, cache), '-w', '%header{x-cache}', url)).toBe(cache);
      expect(digestOfFile(folder, cache)).toBe(digestOfFile(folder, 'up'));
    }
    expect(await signed(`${fleet.urls[entry]}/${bucket}?prefix=caf&list-type=2`)).toContain('<Key>café:1</Key>');
    await signed('-X', 'DELETE', url);
    expect(await fleet.keysIn(bucket)).toEqual([]);
  });

  test.each(SERVERS)('pyarrow over %s reads Parquet a second time with no request for it upstream', async (entry) => {
    const name = `${await fleet.store.createBucket()}/table.parquet`;
    const pyarrow = (action: string) =>
      fleet.run('python', [script('with_pyarrow.py'), action, fleet.urls[entry], name, fleet.caFile]);
    const reads = () => ['GET', 'HEAD'].map((method) => fleet.store.requests(`${method} /${name}`).length);
    await pyarrow('write');
    expect(await pyarrow('read')).toBe('4999950000');
    const first = reads();
    expect(first[0]).toBeGreaterThan(0);
    expect(await pyarrow('read')).toBe('4999950000');
    expect(reads()).toEqual(first);
  });

  test('a key that is kept to a prefix is enough for the AWS CLI, rclone and restic', async () => {
    const { accessKeyId, secretAccessKey, bucket } = fleet.scoped;
    const env = { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey };
    const [source, copy] = [fleet.folder(treeWith(9 * MiB)), fleet.folder()];
    const [aws, rclone] = [awsCli('aws2', 'TLS', env), rcloneCli('TLS', env)];
    await aws('s3', 'sync', source, `s3://${bucket}/team/first`);
    await aws('s3', 'mv', '--recursive', `s3://${bucket}/team/first`, `s3://${bucket}/team/second`);
    await rclone('move', '--s3-no-check-bucket', `cache:${bucket}/team/second/`, `cache:${bucket}/team/third/`);
    await rclone('sync', `cache:${bucket}/team/third/`, copy);
    expect(contentsOf(copy)).toEqual(contentsOf(source));
    await expect(rclone('ls', `cache:${bucket}`)).rejects.toThrow('a listing needs a prefix');

    const restic = resticCli('TLS', `${bucket}/team/backups`, env);
    await restic('init');
    expect(await restic('backup', source)).toMatch(/snapshot \w+ saved/);
  });

  test("a browser gets the bucket's own CORS answer for its origin", async () => {
    const Bucket = await fleet.store.createBucket();
    const [mine, other] = ['https://mine.example', 'https://other.example'];
    const CORSRules = [{ AllowedOrigins: [mine], AllowedMethods: ['GET'] }];
    await sdkClient(fleet.urls.HTTP).send(new s3.PutBucketCorsCommand({ Bucket, CORSConfiguration: { CORSRules } }));
    await fleet.client.put(`${Bucket}/${ODD_NAMES[1]}`, 'text');
    const path = await fleet.client.presign('GET', `${Bucket}/${ODD_NAMES[1]}`);
    const allowed = async (method: string, headers: Record<string, string>) =>
      (await exchange(fleet.urls.HTTP, method, path, headers)).headers['access-control-allow-origin'];
    for (const origin of [mine, other, mine]) {
      const expected = origin === mine ? mine : undefined;
      expect(await allowed('OPTIONS', { origin, 'access-control-request-method': 'GET' })).toBe(expected);
      expect([await allowed('GET', { origin }), await allowed('GET', {})]).toEqual([expected, undefined]);
    }
  });
});
