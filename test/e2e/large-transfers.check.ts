import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { crc32 } from 'node:zlib';
import * as s3 from '@aws-sdk/client-s3';
import { Upload } from '@aws-sdk/lib-storage';
import { describe, expect, test } from 'vitest';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { digest, open, uniqueName } from '../rig/client.ts';
import { STORE_NAME } from '../rig/stores.ts';
import { ENTRY_POINTS, useSystem } from '../rig/system.ts';

describe.each(ENTRY_POINTS)('through $entry', ({ mode }) => {
  const system = useSystem({ mode });

  async function stored(body: Buffer) {
    const name = system.newName();
    await system.store.direct.put(name, body);
    return name;
  }

  test('an object of two stripes costs one request for each node that they lie on', async () => {
    const body = randomBytes(10 * MiB);
    const name = await stored(body);
    expect(digest((await system.client.get(name)).body)).toBe(digest(body));
    const warm = await system.client.get(name);
    expect([warm.cache, digest(warm.body)]).toEqual(['HIT', digest(body)]);
    const nodes = new Set([0, 1].map((stripe) => system.view.current?.ring.nodeFor(name, stripe)));
    expect(system.store.requests(name)).toHaveLength(nodes.size);
  });

  test.each([4 * KiB, 2 * MiB])(
    '100 simultaneous cold reads of %i bytes cost one request, and the next read none',
    async (size) => {
      const body = randomBytes(size);
      const name = await stored(body);
      const readsAll = async () => {
        const { path, headers } = await system.client.sign('GET', name);
        const { request, response } = open(system.url, 'GET', path, headers);
        request.end();
        let offset = 0;
        for await (const chunk of await response) {
          if (!chunk.equals(body.subarray(offset, offset + chunk.length))) return false;
          offset += chunk.length;
        }
        return offset === size;
      };
      expect(await Promise.all(Array.from({ length: 100 }, readsAll))).toEqual(Array(100).fill(true));
      expect((await system.client.get(name)).cache).toBe('HIT');
      expect(system.store.requests(name)).toHaveLength(1);
    },
  );

  test('a response above a size limit that was given streams past the cache, and a range of it is cached', async () => {
    const body = randomBytes(11 * MiB);
    const name = await stored(body);
    const { client } = await system.addFrontEnd({ FLEET_NODES: '', CACHE_MAX_OBJECT_SIZE_BYTES: '10MiB' });
    const whole = await client.get(name);
    expect([whole.cache, whole.headers['cache-status'], digest(whole.body)]).toEqual([
      'BYPASS',
      's3-cache; fwd=bypass; detail=too-large',
      digest(body),
    ]);
    const range = { headers: { range: `bytes=${9 * MiB - 10}-${10 * MiB}` } };
    await client.get(name, range);
    const part = await client.get(name, range);
    expect([part.cache, digest(part.body)]).toEqual(['HIT', digest(body.subarray(9 * MiB - 10, 10 * MiB + 1))]);
  });

  test('the SDK downloads 20 MiB', async () => {
    const [object, body] = [{ Bucket: system.bucket, Key: uniqueName('large') }, randomBytes(20 * MiB)];
    await system.store.direct.put(`${object.Bucket}/${object.Key}`, body);
    const { Body } = await system.sdk.send(new s3.GetObjectCommand(object));
    expect(digest((await Body?.transformToByteArray()) as Uint8Array)).toBe(digest(body));
  });
});

const createChecksum = (body: Buffer) =>
  Buffer.from(crc32(body).toString(16).padStart(8, '0'), 'hex').toString('base64');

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
    // SeaweedFS keeps that header of a client that goes direct, too.
    const encoding = STORE_NAME === 'seaweedfs' ? 'aws-chunked' : undefined;
    expect([digest(answer.body), answer.headers['content-encoding']]).toEqual([digest(body), encoding]);
    // Garage leaves the checksum out of its answer to the upload.
    const checksum = STORE_NAME === 'garage' ? createChecksum(body) : ChecksumCRC32;
    expect(answer.headers['x-amz-checksum-crc32']).toBe(checksum);
    if (system.store.isSandbox) expect(ChecksumCRC32).toBeDefined();
  });
});
