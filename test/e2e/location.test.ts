// The URL in the answer to a write leads to the cache, and not to the store.
import * as s3 from '@aws-sdk/client-s3';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { withOwnLocation } from '../../front-end/write/location.ts';
import { writeBody } from '../../lib/http/message.ts';
import { joined } from '../../lib/memory/bytes.ts';
import { encode, open, uniqueName } from '../rig/client.ts';
import { gate } from '../rig/store.ts';
import { ENTRY_POINTS, useSystem } from '../rig/system.ts';

const locationIn = (text: string) => /<Location>(.*)<\/Location>/.exec(text)?.[1];

describe.each(ENTRY_POINTS)('through $entry', ({ mode }) => {
  const system = useSystem({ mode, nodes: 0, env: { VIRTUAL_HOST_DOMAINS: 'cache.test' } });

  /** An upload that only lacks its completion. */
  async function uploaded(Key = uniqueName('key')) {
    const object = { Bucket: system.bucket, Key };
    const { UploadId = '' } = await system.sdk.send(new s3.CreateMultipartUploadCommand(object));
    const { ETag } = await system.sdk.send(new s3.UploadPartCommand({ ...object, UploadId, PartNumber: 1, Body: 'a' }));
    return {
      key: Key,
      name: `${system.bucket}/${Key}`,
      input: { ...object, UploadId, MultipartUpload: { Parts: [{ PartNumber: 1, ETag }] } },
      query: { uploadId: UploadId },
      body: `<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>${ETag}</ETag></Part></CompleteMultipartUpload>`,
    };
  }

  test.each(['plain', "a $& <Location>'é'+%20?#"])('a completion names the endpoint and the key %s', async (last) => {
    const { input } = await uploaded(`folder/${last}`);
    expect(await system.sdk.send(new s3.CompleteMultipartUploadCommand(input))).toMatchObject({
      Location: `${system.url}/${system.bucket}/folder/${encode(last)}`,
      Key: input.Key,
    });
  });

  test('a virtual host stays one', async () => {
    const { key, query, body } = await uploaded();
    const host = `${system.bucket}.cache.test:8080`;
    const { text } = await system.client.send('POST', key, { query, body, headers: { host } });
    expect(locationIn(text)).toBe(`http://${host}/${key}`);
  });

  test.each([
    ['https', { 'x-forwarded-proto': 'https' }],
    ['https', { 'x-forwarded-proto': 'HTTPS, http' }],
    ['https', { forwarded: 'for="[2001:db8::1]";proto=https, for=192.0.2.1;proto=http' }],
    ['http', { forwarded: 'for=192.0.2.1;proto=http, proto=https' }],
    ['http', { 'x-forwarded-proto': 'javascript' }],
  ])('the scheme is %s behind a load balancer that says %j', async (scheme, unsignedHeaders) => {
    const { name, query, body } = await uploaded();
    const options = { query, body, headers: { host: 'balancer.test' }, unsignedHeaders };
    expect(locationIn((await system.client.send('POST', name, options)).text)).toBe(
      `${scheme}://balancer.test/${name}`,
    );
  });

  test.skipIf(mode)('the scheme is https with TLS_OFFLOADED, behind a load balancer that says nothing', async () => {
    const [{ name, query, body }, { client }] = [await uploaded(), await system.addFrontEnd({ TLS_OFFLOADED: 'true' })];
    const { text } = await client.send('POST', name, { query, body, headers: { host: 'balancer.test' } });
    expect(locationIn(text)).toBe(`https://balancer.test/${name}`);
  });

  test('a slow completion is kept alive, and names the endpoint too', async () => {
    const { name, query, body } = await uploaded();
    const { clock } = system.context;
    const [now, kept] = [clock.now.bind(clock), gate()];
    let late = 0;
    const spy = vi.spyOn(clock, 'now').mockImplementation(() => now() + late);
    onTestFinished(() => spy.mockRestore());
    system.store.intercept(`POST /${name}`, async ({ ask, outgoing }) => {
      const result = Buffer.concat(await (await ask()).toArray()).toString();
      const padding = setInterval(() => {
        late = Math.min(late + 4000, 24_000);
        outgoing.write(' ');
      }, 10);
      await kept.opened;
      clearInterval(padding);
      outgoing.end(result);
    });
    const { path, headers } = await system.client.sign('POST', name, { query, body });
    const { request, response } = open(system.url, 'POST', path, headers);
    request.end(body);
    let text = '';
    for await (const chunk of await response) {
      text += chunk;
      kept.open();
    }
    expect([text[0], locationIn(text)]).toEqual([' ', `${system.url}/${name}`]);
  });

  test.each([
    ['http://store.test/', true],
    ['/as-in-us-east-1', false],
  ])('a new bucket at %s', async (location, namesTheStore) => {
    const bucket = uniqueName('new');
    system.store.intercept(`PUT /${bucket}`, ({ outgoing }) => outgoing.writeHead(200, { location }).end());
    expect((await system.client.put(bucket)).headers.location).toBe(
      namesTheStore ? `${system.url}/${bucket}` : location,
    );
  });
});

test('a relayed result may be cut anywhere, and loses the length that the store declared', async () => {
  const result = (url: string) => `<?xml version="1.0"?>\n  <R><Location>${url}</Location> <Key>é à</Key></R>\n`;
  const bytes = Buffer.from(result('http://store.test/b/k'));
  const request = { method: 'POST', path: '/b/k', query: '', headers: { host: 'cache.test' }, isHttps: true };
  for (let size = 1; size <= bytes.length; size++) {
    const { headers, body } = withOwnLocation(
      {
        status: 200,
        headers: { 'content-length': String(bytes.length) },
        async body(write) {
          for (let at = 0; at < bytes.length; at += size) await write(bytes.subarray(at, at + size));
        },
      },
      request,
      { bucket: 'b', key: 'k', params: [['uploadId', '1']] },
      [],
    );
    const chunks: Buffer[] = [];
    await writeBody(body, async (chunk) => void chunks.push(joined(chunk)));
    expect([headers, Buffer.concat(chunks).toString()]).toEqual([{}, result('https://cache.test/b/k')]);
  }
});
