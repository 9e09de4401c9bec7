import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import * as s3 from '@aws-sdk/client-s3';
import { Upload } from '@aws-sdk/lib-storage';
import { describe, expect, test } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { digest, uniqueName } from '../rig/client.ts';
import { ENTRY_POINTS, useSystem } from '../rig/system.ts';

describe.each(ENTRY_POINTS)('through $entry', ({ mode }) => {
  const system = useSystem({ mode });

  test('the SDK downloads 20 MiB', async () => {
    const [object, body] = [{ Bucket: system.bucket, Key: uniqueName('large') }, randomBytes(20 * MiB)];
    await system.store.direct.put(`${object.Bucket}/${object.Key}`, body);
    const { Body } = await system.sdk.send(new s3.GetObjectCommand(object));
    expect(digest((await Body?.transformToByteArray()) as Uint8Array)).toBe(digest(body));
  });
});

describe('large uploads through the HTTP server', () => {
  const system = useSystem();
  const body = randomBytes(17 * MiB);

  test('in parts, with lib-storage', async () => {
    await new Upload({ client: system.sdk, params: { Bucket: system.bucket, Key: 'parts', Body: body } }).done();
    expect(digest((await system.client.get(`${system.bucket}/parts`)).body)).toBe(digest(body));
  });

  test('as one stream with a checksum trailer, whether or not the store knows trailers', async () => {
    const Body = Readable.from([body.subarray(0, MiB + 1), body.subarray(MiB + 1)]);
    const { ChecksumCRC32 } = await system.sdk.send(
      new s3.PutObjectCommand({ Bucket: system.bucket, Key: 'stream', Body, ContentLength: body.length }),
    );
    const answer = await system.client.get(`${system.bucket}/stream`, {
      headers: { 'x-amz-checksum-mode': 'ENABLED' },
    });
    expect([digest(answer.body), answer.headers['content-encoding']]).toEqual([digest(body), undefined]);
    expect(answer.headers['x-amz-checksum-crc32']).toBe(ChecksumCRC32);
    if (system.store.isSandbox) expect(ChecksumCRC32).toBeDefined();
  });
});
