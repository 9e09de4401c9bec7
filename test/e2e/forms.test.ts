import { hash, randomBytes } from 'node:crypto';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { digest, exchange, open, putCors, uniqueName } from '../rig/client.ts';
import { FORM_TYPE, formBody, type PolicyOptions, postForm, signForm } from '../rig/forms.ts';
import { needs } from '../rig/stores.ts';
import { ENTRY_POINTS, type System, useSystem } from '../rig/system.ts';

/** A form for a new object. */
function formFor(system: System, fields = {}, options?: PolicyOptions) {
  const { bucket, url } = system;
  const key = uniqueName('form');
  const signed = signForm(bucket, { key, ...fields }, options);
  const post = (file: string | Buffer = 'content', changed = {}, headers = {}) =>
    postForm(url, bucket, formBody({ ...signed, ...changed }, file), headers);
  return { key, name: `${bucket}/${key}`, signed, post };
}

describe.each(ENTRY_POINTS)('a form through $entry', ({ mode }) => {
  const system = useSystem({ mode, nodes: 1, env: { VIRTUAL_HOST_DOMAINS: 's3.test' } });

  test.each([4, 2] as const)('of version %i replaces a cached object', async (version) => {
    const { name, post } = formFor(system, {}, { version });
    await system.client.put(name, 'old');
    await system.client.get(name);
    expect((await system.client.get(name)).cache).toBe('HIT');
    const file = randomBytes(200_000);
    const headers = { etag: `"${hash('md5', file)}"`, location: `${system.url}/${name}` };
    expect(await post(file)).toMatchObject({ status: 204, text: '', headers });
    expect(digest((await system.client.get(name)).body)).toBe(digest(file));
  });

  test("takes the file's name, and may be sent to a virtual host", async () => {
    const { bucket, url, client } = system;
    const conditions = [{ bucket }, ['starts-with', '$key', 'in/é'], { success_action_status: '201' }];
    const fields = signForm(bucket, { key: `in/\${filename}`, success_action_status: '201' }, { conditions });
    const host = `${bucket}.s3.test`;
    const answer = await exchange(url, 'POST', '/', { ...FORM_TYPE, host }, formBody(fields, '', 'é $& <1>.txt'));
    expect(answer.status).toBe(201);
    expect(answer.text).toContain(
      `<Location>http://${host}/in/%C3%A9%20%24%26%20%3C1%3E.txt</Location><Bucket>${bucket}</Bucket>` +
        `<Key>in/é $&amp; &lt;1&gt;.txt</Key><ETag>&quot;${hash('md5', '')}&quot;</ETag>`,
    );
    expect(await client.get(`${bucket}/in/é $& <1>.txt`)).toMatchObject({ status: 200, text: '' });
  });

  test("gets the CORS headers of a POST, on the cache's own refusals too", async ({ skip }) => {
    needs({ skip }, 'bucket CORS for forms');
    const { store, bucket, client } = system;
    const origin = 'https://app.test';
    await putCors(client, bucket, origin, ['POST']);
    // The sandbox answers no preflight.
    if (store.isSandbox) {
      const heal = store.intercept(`OPTIONS /${bucket}`, ({ headers, outgoing }) => {
        const allowed = headers.origin === origin && headers['access-control-request-method'] === 'POST';
        outgoing.writeHead(allowed ? 200 : 403, allowed ? { 'access-control-allow-origin': origin } : {}).end();
      });
      onTestFinished(heal);
    }
    const { post } = formFor(system);
    const answers = [
      await post('content', {}, { origin }),
      await post('content', { key: 'other' }, { origin }),
      await post('content', {}, { origin: 'https://other.test' }),
    ];
    expect(answers.map(({ status, headers }) => [status, headers['access-control-allow-origin']])).toEqual([
      [204, origin],
      [403, origin],
      [204, undefined],
    ]);
  });
});

describe('a form', () => {
  const system = useSystem({ nodes: 1 });
  const expectNothingStored = async (name: string) => expect((await system.store.direct.head(name)).status).toBe(404);

  test('sets headers, metadata and tags, and nothing by other fields', async () => {
    const headers = { 'content-type': 'text/csv', 'cache-control': 'max-age=5', 'x-amz-meta-note': 'a b' };
    const tagging = '<Tagging><TagSet><Tag><Key>a b</Key><Value>007</Value></Tag></TagSet></Tagging>';
    const checksum = { 'x-amz-checksum-sha256': hash('sha256', 'content', 'base64') };
    const others = { acl: 'private', tagging, 'x-amz-copy-source': 'bucket/other', ...checksum };
    const { name, post } = formFor(system, { ...headers, ...others });
    expect((await post('content', { 'x-ignore-this': 'x' })).status).toBe(204);
    expect(await system.client.get(name)).toMatchObject({ text: 'content', headers });
    const sent = { 'x-amz-acl': 'private', 'x-amz-tagging': 'a%20b=007', ...checksum };
    expect(system.store.requests(`PUT /${name}`)).toMatchObject([{ headers: sent }]);
  });

  test.each([
    [{ success_action_status: '200' }, 200],
    [{ success_action_status: '404' }, 204],
    [{ success_action_redirect: 'javascript:alert(1)' }, 204],
  ])('with %j is answered with an empty %i', async (fields, status) => {
    expect(await formFor(system, fields).post()).toMatchObject({ status, text: '' });
  });

  test.each(['success_action_redirect', 'redirect'])('is sent on to its %s', async (field) => {
    const { key, post } = formFor(system, { [field]: 'https://app.test/done?a=1#top', success_action_status: '201' });
    const location = `https://app.test/done?a=1&bucket=${system.bucket}&key=${key}&etag=%22${hash('md5', 'content')}%22#top`;
    expect(await post()).toMatchObject({ status: 303, headers: { location } });
  });

  const sized = (min: number, max: number) => ({ also: [['content-length-range', min, max]] });
  const any = (field: string, start = '') => ({ also: [['starts-with', `$${field}`, start]] });
  const wrongKey = { accessKeyId: 'client', secretAccessKey: 'wrong' };

  test('may have a file of exactly the size that its policy allows', async () => {
    expect((await formFor(system, {}, sized(7, 7)).post('content')).status).toBe(204);
  });

  test.each<[string, string, PolicyOptions, object?]>([
    ['a byte too many', 'EntityTooLarge', sized(0, 6)],
    ['a byte too few', 'EntityTooSmall', sized(8, 9)],
    ['an expired policy', 'AccessDenied', { expiresIn: -1 }],
    ['a field without a condition', 'AccessDenied', {}, { 'x-amz-meta-extra': 'x' }],
    ['a condition without its field', 'AccessDenied', { also: [{ acl: 'private' }] }],
    ['no condition for the bucket', 'AccessDenied', { conditions: [['starts-with', '$key', '']] }],
    ['a second content type', 'AccessDenied', any('content-type', 'image/'), { 'content-type': 'image/png,text/html' }],
    ['an unknown condition', 'InvalidPolicyDocument', { also: [['ends-with', '$key', '']] }],
    ['a wrong signature of version 4', 'SignatureDoesNotMatch', { key: wrongKey }],
    ['a wrong signature of version 2', 'SignatureDoesNotMatch', { key: wrongKey, version: 2 }],
    ['an unknown access key', 'InvalidAccessKeyId', { key: { ...wrongKey, accessKeyId: 'nobody' } }],
    ['a wrong checksum', 'BadDigest', {}, { 'x-amz-checksum-crc32': 'AAAAAA==' }],
    ['an algorithm without its checksum', 'InvalidArgument', {}, { 'x-amz-checksum-algorithm': 'CRC32' }],
    ['a line break in a header', 'InvalidArgument', any('x-amz-meta-a'), { 'x-amz-meta-a': 'a\r\nx-amz-acl: b' }],
    ['tags that are no document', 'MalformedXML', any('tagging'), { tagging: 'a=b' }],
  ])('with %s gets %s, and stores nothing', async (_, code, options, changed) => {
    const { name, post } = formFor(system, {}, options);
    expect((await post('content', changed)).code).toBe(code);
    await expectNothingStored(name);
  });

  test('that lacks its last boundary stores nothing', async () => {
    const { name, signed } = formFor(system);
    const cut = formBody(signed, 'content').subarray(0, -10);
    expect((await postForm(system.url, system.bucket, cut)).code).toBe('MalformedPOSTRequest');
    await expectNothingStored(name);
  });

  test("gets the store's own refusal", async ({ skip }) => {
    needs({ skip }, 'a refusal of a missing bucket');
    const bucket = uniqueName('missing');
    const answer = await postForm(system.url, bucket, formBody(signForm(bucket, { key: 'a' }), 'content'));
    expect(answer).toMatchObject({ status: 404, code: 'NoSuchBucket' });
  });

  describe('with a large file', () => {
    const file = randomBytes(9 * MiB);
    const expectAborted = async (name: string) => {
      await vi.waitUntil(() => system.store.requests(`DELETE /${name}?uploadId`).length > 0, 10_000);
      await system.idle();
      const uploadId = new URL(system.store.requests(`DELETE /${name}`)[0].url, system.url).searchParams.get(
        'uploadId',
      );
      const part = await system.store.direct.put(name, 'x', { query: { uploadId, partNumber: '1' } });
      expect(part.code).toBe('NoSuchUpload');
      await expectNothingStored(name);
    };

    test.each([{}, { 'transfer-encoding': 'chunked' }])('replaces a cached object, sent with %j', async (headers) => {
      const checksum = { 'x-amz-checksum-sha256': hash('sha256', file, 'base64') };
      const { name, post } = formFor(system, { 'content-type': 'video/mp4', ...checksum });
      await system.client.put(name, 'old');
      await system.client.get(name);
      const answer = await post(file, {}, headers);
      expect(answer.status).toBe(204);
      const stored = await system.client.get(name);
      expect(stored.headers).toMatchObject({ etag: answer.headers.etag, 'content-type': 'video/mp4' });
      expect(digest(stored.body)).toBe(digest(file));
    });

    test.each<[string, PolicyOptions, object?]>([
      ['EntityTooLarge', sized(0, file.length - 1)],
      ['EntityTooSmall', sized(file.length + 1, 2 * file.length)],
      ['BadDigest', {}, { 'x-amz-checksum-crc32': 'AAAAAA==' }],
      ['BadDigest', any('content-md5'), { 'content-md5': hash('md5', '', 'base64') }],
    ])('that gets %s at its end leaves no parts', async (code, options, changed) => {
      const { name, post } = formFor(system, {}, options);
      expect((await post(file, changed)).code).toBe(code);
      await expectAborted(name);
    });

    test("is encrypted with the customer's key in every part", async ({ skip }) => {
      needs({ skip }, 'customer keys without TLS');
      const secret = randomBytes(32);
      const headers = {
        'x-amz-server-side-encryption-customer-algorithm': 'AES256',
        'x-amz-server-side-encryption-customer-key': secret.toString('base64'),
        'x-amz-server-side-encryption-customer-key-md5': hash('md5', secret, 'base64'),
      };
      const { name, post } = formFor(system, headers);
      expect((await post(file)).status).toBe(204);
      expect(system.store.requests(name)).toMatchObject(Array(4).fill({ headers }));
      expect(digest((await system.client.get(name, { headers })).body)).toBe(digest(file));
    });

    test('is not acknowledged if its completion fails after a 200', async () => {
      const { name, post } = formFor(system);
      const failure = '<Error><Code>InternalError</Code></Error>';
      onTestFinished(system.store.intercept(`POST /${name}?uploadId`, ({ outgoing }) => outgoing.end(failure)));
      expect(await post(file)).toMatchObject({ status: 500, code: 'InternalError' });
      await expectAborted(name);
    });

    test('streams in little memory, and leaves no parts when its client goes', async () => {
      const { name, signed } = formFor(system);
      const body = formBody(signed, file);
      const headers = { ...FORM_TYPE, 'content-length': String(body.length) };
      const { request, response } = open(system.url, 'POST', `/${system.bucket}`, headers);
      response.catch(() => {});
      request.write(body.subarray(0, MiB));
      await vi.waitUntil(() => system.store.requests(`PUT /${name}`).length > 0, 10_000);
      expect(system.gateway.inUse.relayedBytes).toBe(MiB / 8);
      request.destroy();
      await expectAborted(name);
    });
  });
});
