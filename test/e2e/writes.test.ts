import { hash, randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import * as s3 from '@aws-sdk/client-s3';
import { getSignedUrl } from '@aws-sdk/s3-request-presigner';
import { beforeAll, describe, expect, test } from 'vitest';
import { toHeaderValue } from '../../lib/http/message.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { digest, exchange, putCors, type RawClient, uniqueName } from '../rig/client.ts';
import { needs, storeLacks } from '../rig/stores.ts';
import { ENTRY_POINTS, useSystem } from '../rig/system.ts';

describe.each(ENTRY_POINTS)('writes through $entry', ({ mode }) => {
  const system = useSystem({ mode });
  /** Another front end, which knows nothing of the writes. */
  let reader: RawClient;
  beforeAll(async () => {
    reader = (await system.addFrontEnd()).client;
  });

  async function cached(Bucket = system.bucket, Key = uniqueName('key')) {
    const name = `${Bucket}/${Key}`;
    await system.client.put(name, 'old');
    await reader.get(name);
    expect((await reader.get(name)).cache).toBe('HIT');
    return { name, object: { Bucket, Key } };
  }

  test('a put is seen at once, and cached again', async () => {
    const { name } = await cached();
    await system.client.put(name, 'new');
    expect(await reader.get(name)).toMatchObject({ cache: 'MISS', text: 'new' });
    expect(await reader.get(name)).toMatchObject({ cache: 'HIT', text: 'new' });
  });

  test('a delete is seen at once', async () => {
    const { name } = await cached();
    expect((await system.client.delete(name)).status).toBe(204);
    expect((await reader.get(name)).status).toBe(404);
  });

  test('a batch delete is seen for every key, however it is spelt', async () => {
    const keys = ['007', ' padded ', 'a&b<c>"\'', 'é日本', 'line\rbreak', '&amp;', 'true'];
    const objects = await Promise.all(keys.map((key) => cached(system.bucket, key)));
    const list = keys.map(
      (key) => `<Object><Key>${key.replace(/[&<>"'\r]/g, (mark) => `&#${mark.charCodeAt(0)};`)}</Key></Object>`,
    );
    const body = `<Delete>${list.join('')}</Delete>`;
    const answer = await system.client.send('POST', system.bucket, {
      query: { delete: '' },
      body,
      headers: { 'content-md5': hash('md5', body, 'base64') },
    });
    expect(answer.status).toBe(200);
    for (const { name } of objects) expect((await reader.get(name)).status, name).toBe(404);
  });

  test('a copy is seen at its destination', async () => {
    const { name, object } = await cached();
    const CopySource = system.newName();
    await system.client.put(CopySource, 'copied');
    await system.sdk.send(new s3.CopyObjectCommand({ ...object, CopySource }));
    expect((await reader.get(name)).text).toBe('copied');
  });

  test('a self-copy with new metadata shows in the next HEAD and GET', async () => {
    const { name, object } = await cached();
    await system.sdk.send(
      new s3.CopyObjectCommand({
        ...object,
        CopySource: name,
        MetadataDirective: 'REPLACE',
        Metadata: { state: 'new' },
      }),
    );
    expect((await reader.head(name)).headers['x-amz-meta-state']).toBe('new');
    expect((await reader.get(name)).headers['x-amz-meta-state']).toBe('new');
  });

  test('a multipart upload changes nothing until it is completed', async () => {
    const { name, object } = await cached();
    const { UploadId } = await system.sdk.send(new s3.CreateMultipartUploadCommand(object));
    const { ETag } = await system.sdk.send(
      new s3.UploadPartCommand({ ...object, UploadId, PartNumber: 1, Body: 'in parts' }),
    );
    expect(await reader.get(name)).toMatchObject({ cache: 'HIT', text: 'old' });
    await system.sdk.send(
      new s3.CompleteMultipartUploadCommand({
        ...object,
        UploadId,
        MultipartUpload: { Parts: [{ PartNumber: 1, ETag }] },
      }),
    );
    expect((await reader.get(name)).text).toBe('in parts');
  });

  test('tagging shows in the next read', async ({ skip }) => {
    needs({ skip }, 'tagging');
    const { name, object } = await cached();
    await system.sdk.send(
      new s3.PutObjectTaggingCommand({ ...object, Tagging: { TagSet: [{ Key: 'a', Value: 'b' }] } }),
    );
    expect((await reader.get(name)).headers['x-amz-tagging-count']).toBe('1');
    expect((await system.sdk.send(new s3.GetObjectTaggingCommand(object))).TagSet).toEqual([{ Key: 'a', Value: 'b' }]);
  });

  test('deleting the newest version brings the one before it back', async ({ skip }) => {
    needs({ skip }, 'versioning');
    const { name } = await cached(await system.store.createBucket({ versioned: true }));
    const query = { versionId: (await system.client.put(name, 'newest')).headers['x-amz-version-id'] as string };
    expect([(await reader.get(name)).text, (await reader.get(name, { query })).text]).toEqual(['newest', 'newest']);
    await system.client.delete(name, { query });
    expect([(await reader.get(name)).text, (await reader.get(name, { query })).status]).toEqual(['old', 404]);
  });

  test("a change to a bucket's settings purges that bucket alone", async () => {
    const [inside, outside] = [await cached(await system.store.createBucket()), await cached()];
    const { Bucket } = inside.object;
    if (storeLacks('versioning')) await putCors(system.client, Bucket, 'https://app.test');
    else
      await system.sdk.send(
        new s3.PutBucketVersioningCommand({ Bucket, VersioningConfiguration: { Status: 'Enabled' } }),
      );
    expect([(await reader.get(inside.name)).cache, (await reader.get(outside.name)).cache]).toEqual(['MISS', 'HIT']);
  });

  test('a write that the store refuses passes its error on, and the key is cached again', async ({ skip }) => {
    needs({ skip }, 'conditional PUT');
    const { name } = await cached();
    expect(await system.client.put(name, 'new', { headers: { 'if-none-match': '*' } })).toMatchObject({
      status: 412,
      code: 'PreconditionFailed',
    });
    expect(await reader.get(name)).toMatchObject({ cache: 'MISS', text: 'old' });
  });

  test.for([10, 200 * KiB])('headers with bytes beyond ASCII survive an upload of %i bytes', async (size, { skip }) => {
    needs({ skip }, 'standard headers beyond ASCII');
    const name = system.newName();
    const headers = { 'content-disposition': toHeaderValue('inline; filename="à 日.txt"') };
    await system.client.put(name, Buffer.alloc(size), { headers });
    for (const client of [system.store.direct, reader, reader])
      expect((await client.get(name)).headers).toMatchObject(headers);
  });

  test('the SDK makes a bucket, uploads a stream, presigns, lists and deletes', async () => {
    const { sdk } = system;
    const [Bucket, body] = [uniqueName('sdk'), randomBytes(3 * MiB)];
    await sdk.send(new s3.CreateBucketCommand({ Bucket }));
    await sdk.send(
      new s3.PutObjectCommand({ Bucket, Key: 'a/stream', Body: Readable.from([body]), ContentLength: body.length }),
    );
    const url = await getSignedUrl(sdk, new s3.PutObjectCommand({ Bucket, Key: 'a/presigned' }));
    expect((await exchange(system.url, 'PUT', url.slice(system.url.length), {}, 'by URL')).status).toBe(200);
    const { Contents = [] } = await sdk.send(new s3.ListObjectsV2Command({ Bucket, Prefix: 'a/' }));
    expect(Contents.map(({ Key, Size }) => [Key, Size])).toEqual([
      ['a/presigned', 6],
      ['a/stream', body.length],
    ]);
    expect(digest((await reader.get(`${Bucket}/a/stream`)).body)).toBe(digest(body));
    await sdk.send(new s3.DeleteObjectsCommand({ Bucket, Delete: { Objects: Contents.map(({ Key }) => ({ Key })) } }));
    await sdk.send(new s3.DeleteBucketCommand({ Bucket }));
    expect((await reader.get(`${Bucket}/a/stream`)).code).toBe('NoSuchBucket');
  });
});
