import { createHash, randomBytes } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { KiB } from '../../lib/memory/bytes.ts';
import { alterAfter, CHUNKED_FORMS, chunkedPut } from '../rig/chunked.ts';
import { type Answer, CLIENT_KEY, digest, exchange, type RequestOptions } from '../rig/client.ts';
import { rawConnection, requestHead } from '../rig/socket.ts';
import { needs } from '../rig/stores.ts';
import { ENTRY_POINTS, useSystem } from '../rig/system.ts';

const minutesFromNow = (minutes: number) => new Date(Date.now() + minutes * 60_000);

describe.each(ENTRY_POINTS)('signatures through $entry', ({ mode }) => {
  const system = useSystem({ mode });
  /** Cached, so that every refusal here is one of a hit. */
  let name: string;
  beforeAll(async () => {
    name = system.newName();
    await system.client.put(name, 'secret');
    await system.client.get(name);
  });

  const get = (options: RequestOptions) => system.client.get(name, options);
  const getUrl = (url: string, headers?: Record<string, string>) => exchange(system.url, 'GET', url, headers);
  const presign = (options?: RequestOptions & { expiresIn?: number }) => system.client.presign('GET', name, options);
  const presigned = async (options: Parameters<typeof presign>[0]) => getUrl(await presign(options));
  const edited = async (from: string | RegExp, to: string) => getUrl((await presign()).replace(from, to));
  const authorized = (authorization: string) => get({ unsignedHeaders: { authorization } });
  const signedBy = (key: Partial<typeof CLIENT_KEY>) => system.client.as({ ...CLIENT_KEY, ...key }).get(name);

  test.each<[string, () => Promise<Answer>]>([
    ['a clock 14 minutes slow', () => get({ signingDate: minutesFromNow(-14) })],
    ['a clock 14 minutes fast', () => get({ signingDate: minutesFromNow(14) })],
    ['a URL six days into its week', () => presigned({ signingDate: minutesFromNow(-6 * 1440), expiresIn: 604_800 })],
  ])('%s is served', async (_, request) => {
    expect(await request()).toMatchObject({ status: 200, cache: 'HIT', text: 'secret' });
  });

  test.each<[string, string, () => Promise<Answer>]>([
    ['no signature', '403 AccessDenied', () => getUrl(`/${name}`)],
    ['a wrong secret', '403 SignatureDoesNotMatch', () => signedBy({ secretAccessKey: 'wrong' })],
    ['an unknown key', '403 InvalidAccessKeyId', () => signedBy({ accessKeyId: 'constructor' })],
    ['a clock 16 minutes slow', '403 RequestTimeTooSkewed', () => get({ signingDate: minutesFromNow(-16) })],
    ['a clock 16 minutes fast', '403 RequestTimeTooSkewed', () => get({ signingDate: minutesFromNow(16) })],
    ['an unreadable date', '403 AccessDenied', () => get({ unsignedHeaders: { 'x-amz-date': 'today' } })],
    ["another service's signature", '400 AuthorizationHeaderMalformed', () => get({ signingService: 'lambda' })],
    ['half a header', '400 AuthorizationHeaderMalformed', () => authorized('AWS4-HMAC-SHA256 Credential=client')],
    ['an unknown mechanism', '400 InvalidRequest', () => authorized('Basic eA==')],
    ['an unsigned x-amz header', '403 AccessDenied', () => get({ unsignedHeaders: { 'x-amz-acl': 'public-read' } })],
    ["another key's signature", '403 SignatureDoesNotMatch', () => system.client.get('a/b', { sentPath: `/${name}` })],
    ['an expired URL', '403 AccessDenied', () => presigned({ signingDate: minutesFromNow(-2), expiresIn: 60 })],
    ['a URL from the future', '403 AccessDenied', () => presigned({ signingDate: minutesFromNow(16) })],
    ['a URL for over a week', '403 AccessDenied', () => edited(/Expires=\d+/, 'Expires=604801')],
    ['a URL made to last longer', '403 SignatureDoesNotMatch', () => edited(/Expires=\d+/, 'Expires=9999')],
    ['a URL with another parameter', '403 SignatureDoesNotMatch', () => edited('?', '?response-expires=0&')],
    ['a URL without its signature', '400 AuthorizationQueryParametersError', () => edited(/&X-Amz-Signature=\w+/, '')],
    ["another service's URL", '400 AuthorizationQueryParametersError', () => presigned({ signingService: 'sts' })],
    ['a URL with an added header', '403 AccessDenied', async () => getUrl(await presign(), { 'x-amz-meta-a': 'b' })],
    ['a URL and a header', '400 InvalidArgument', async () => getUrl(await presign(), { authorization: 'Basic eA==' })],
  ])('%s is refused with %s, and the store hears nothing', async (_, expected, request) => {
    const before = system.store.requests(name).length;
    const { status, code, headers } = await request();
    expect([`${status} ${code}`, headers['content-type']]).toEqual([expected, 'application/xml']);
    expect(system.store.requests(name)).toHaveLength(before);
  });

  test.each([
    ['version 4', {}],
    ['a version 2 header', { 'x-amz-date': new Date().toUTCString() }],
  ] as const)('with %s, an x-amz-date line may come twice, but only with one value', async (signing, headers) => {
    const signed = await system.client.with(signing).sign('GET', name, { headers });
    const statusWith = async (second: string) => {
      const { socket, receive } = await rawConnection(system.url);
      socket.write(requestHead('GET', signed).replace('\r\n\r\n', `\r\nX-Amz-Date: ${second}\r\n\r\n`));
      return (await receive(/\r\n\r\n/)).split(' ')[1];
    };
    const date = signed.headers['x-amz-date'] as string;
    expect([await statusWith(date), await statusWith(date.replace('20', '21'))]).toEqual(['200', '403']);
  });

  test('two spaces in a header are collapsed for the signature only', async ({ skip }) => {
    needs({ skip }, 'signatures over repeated spaces');
    const [name, headers] = [system.newName(), { 'x-amz-meta-note': 'two  spaces' }];
    await system.client.put(name, 'text', { headers });
    expect((await system.client.get(name)).headers).toMatchObject(headers);
  });

  // A small body is checked before anything is sent, and a larger one on its way.
  describe.each([100, 200 * KiB])('a body of %i bytes', (size) => {
    const body = randomBytes(size);
    const chunks = [body.subarray(0, size / 2), body.subarray(size / 2)];

    test.each(CHUNKED_FORMS)('sent as %s is stored without its framing', async (form) => {
      const name = system.newName();
      const put = await chunkedPut(system.client, name, form, chunks, { 'content-encoding': 'gzip,aws-chunked' });
      expect((await put.send()).status).toBe(200);
      const stored = await system.client.get(name);
      expect([digest(stored.body), stored.headers['content-encoding']]).toEqual([digest(body), 'gzip']);
    });

    const cutShort = (framed: Buffer) => framed.subarray(0, -1);
    test.each([
      [CHUNKED_FORMS[0], 'SignatureDoesNotMatch', (framed: Buffer) => alterAfter(framed, 'chunk-signature=')],
      [CHUNKED_FORMS[1], 'BadDigest', (framed: Buffer) => alterAfter(framed, 'sha256:')],
      [CHUNKED_FORMS[2], 'SignatureDoesNotMatch', (framed: Buffer) => alterAfter(framed, 'trailer-signature:')],
      ...CHUNKED_FORMS.map((form) => [form, 'IncompleteBody', cutShort] as const),
    ])('sent as %s and spoilt at its end gets %s, and leaves no object', async (form, code, spoil) => {
      const name = system.newName();
      const put = await chunkedPut(system.client, name, form, chunks);
      expect((await put.send(spoil(put.body))).code).toBe(code);
      expect((await system.store.direct.head(name)).status).toBe(404);
    });

    test.each([
      ['x-amz-content-sha256', digest(Buffer.from('another body')), 'XAmzContentSHA256Mismatch'],
      ['x-amz-checksum-crc32', 'AAAAAA==', 'BadDigest'],
    ])('that disagrees with its %s leaves no object', async (header, value, code) => {
      const name = system.newName();
      expect((await system.client.put(name, body, { headers: { [header]: value } })).code).toBe(code);
      expect((await system.store.direct.head(name)).status).toBe(404);
    });
  });

  test.each(CHUNKED_FORMS)('an empty object can be sent as %s', async (form) => {
    const name = system.newName();
    expect((await (await chunkedPut(system.client, name, form, [])).send()).status).toBe(200);
    expect(await system.client.get(name)).toMatchObject({ status: 200, text: '' });
  });

  test.each([
    ['Latin-1', Buffer.from('café', 'latin1'), {}],
    ['a cut emoji, unhashed', Buffer.from('ok 😀').subarray(0, -1), { 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD' }],
  ])('%s is stored as it is, or where Lambda damages it, refused with the reason', async (_, body, headers) => {
    const name = system.newName();
    const { text } = await system.client.put(name, body, { headers: { 'content-type': 'text/plain', ...headers } });
    expect(await system.store.direct.get(name)).toMatchObject(mode ? { status: 404 } : { body });
    expect(text.includes('Send it as application/octet-stream')).toBe(mode !== undefined);
  });

  test('text that really holds the replacement character is stored, if a hash or a checksum proves it', async () => {
    const text = 'lost \ufffd long ago';
    const md5 = createHash('md5').update(text).digest('base64');
    for (const proof of [{}, { 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD', 'content-md5': md5 }]) {
      const name = system.newName();
      await system.client.put(name, text, { headers: { 'content-type': 'text/plain', ...proof } });
      expect(await system.store.direct.get(name)).toMatchObject({ text });
    }
  });

  test('a body that only looks framed is stored as it is', async () => {
    const [name, text] = [system.newName(), `5;chunk-signature=${'0'.repeat(64)}\r\nhello\r\n0\r\n\r\n`];
    await system.client.put(name, text, { headers: { 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD' } });
    expect((await system.client.get(name)).text).toBe(text);
  });
});
