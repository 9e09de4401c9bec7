// What Signature Version 2 leaves unsigned. Rights are in rights.test.ts, and real clients in test/clients.
import { hash } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { AccessLog } from '../../front-end/access-log.ts';
import { requestFor, toHeaderValue, writeBody } from '../../lib/http/message.ts';
import { type Answer, CLIENT_KEY, exchange, type RequestOptions, uniqueName, V2_SIGNINGS } from '../rig/client.ts';
import { ENTRY_POINTS, useSystem } from '../rig/system.ts';

const minutesFromNow = (minutes: number) => new Date(Date.now() + minutes * 60_000);

describe.each(ENTRY_POINTS)('through $entry', ({ mode }) => {
  const bucket = uniqueName('old');
  const key = 'a b+c/é';
  const name = `${bucket}/${key}`;
  const env = {
    VIRTUAL_HOST_DOMAINS: 's3.test',
    CACHE_IGNORED_PARAMS: 'v,name',
    CACHE_RULES: JSON.stringify([{ prefix: `${bucket}/`, listSeconds: '10m' }]),
  };
  const system = useSystem({ mode, nodes: 1, env });
  const virtual = { headers: { host: `${bucket}.s3.test` }, hostBucket: bucket };

  beforeAll(async () => {
    await system.client.put(bucket);
    await system.client.put(name, 'secret');
    await system.client.get(name);
  });

  async function expectRefusal(expected: string, request: () => Promise<Answer>) {
    const before = system.store.requests('').length;
    const { status, code } = await request();
    expect([`${status} ${code}`, system.store.requests('').slice(before)]).toEqual([expected, []]);
  }

  describe.each(V2_SIGNINGS)('%s', (signing) => {
    const client = () => system.client.with(signing);
    /** Signs one request, and sends it with another target. */
    const edited = async (method: string, what: string, edit: (path: string) => string, options?: RequestOptions) => {
      const { path, headers } = await client().sign(method, what, options);
      return exchange(system.url, method, edit(path), headers);
    };
    const adding = (query: string) => (path: string) => `${path}${path.includes('?') ? '&' : '?'}${query}`;

    test('reads the entry that version 4 filled, however the object is addressed', async () => {
      const query = { 'response-content-disposition': 'inline; filename="R&D é.txt"', v: '3' };
      for (const answer of [
        await client().get(name),
        await client().get(key, virtual),
        await client().get(name, { query }),
        await client().get(name, { unsignedHeaders: { 'x-amz-cf-id': 'added' } }),
        await client().get(name, { headers: { 'x-amz-checksum-mode': 'ENABLED' } }),
        await edited('GET', name, (path) => path.replace('%C3%A9', '%c3%a9')),
      ])
        expect(answer).toMatchObject({ text: 'secret', cache: 'HIT' });
    });

    test('shares a listing with version 4, and with its own later signatures', async () => {
      const query = { 'list-type': '2', prefix: uniqueName('folder'), 'encoding-type': 'url' };
      const answers = [
        await client().get(bucket, { query, signingDate: minutesFromNow(-1) }),
        await client().get(`${bucket}/`, { query, sentPath: `/${bucket}` }),
        await client().get('', { query, ...virtual }),
        await system.client.get(bucket, { query }),
      ];
      expect(answers.map(({ status, cache }) => `${status} ${cache}`)).toEqual([
        '200 MISS',
        ...Array(3).fill('200 HIT'),
      ]);
    });

    test('writes with the headers that it signed, invalidates, and has its checksums checked', async () => {
      const [own, headers] = [system.newName(), { 'content-type': 'a/b', 'x-amz-meta-note': toHeaderValue('a  é') }];
      for (const text of ['old', 'new']) {
        await client().put(own, text, { headers });
        expect(await client().get(own)).toMatchObject({ text, headers });
      }
      const forged = await client().put(own, 'forged', { headers: { 'x-amz-content-sha256': hash('sha256', 'new') } });
      expect(forged.code).toBe('XAmzContentSHA256Mismatch');
      await client().put(own, 'new', { headers: { 'content-md5': hash('md5', 'new', 'base64') } });
      expect(system.store.requests(`PUT /${own}`).at(-1)?.headers['content-md5']).toBe(hash('md5', 'new', 'base64'));
    });

    test.each([
      ...'attributes retention legal-hold annotation ACL versionid=1 list-type=2 max-parts=1 x-id=a tomorrow'
        .split(' ')
        .map((query) => ['GET', name, query, 'AccessDenied']),
      ...'acl tagging versionId=1 partNumber=1 response-content-type=text/html X-Amz-Request-Payer=requester'
        .split(' ')
        .map((query) => ['GET', name, query, 'SignatureDoesNotMatch']),
      ...['encryption', 'publicAccessBlock', 'prefix=a&prefix=b'].map((query) => [
        'GET',
        bucket,
        query,
        'AccessDenied',
      ]),
      ['GET', bucket, 'versions', 'SignatureDoesNotMatch'],
      ['PUT', name, 'renameObject', 'AccessDenied'],
      ['PUT', name, 'v=3', 'AccessDenied'],
      ['PUT', name, 'x-amz-acl=public-read', 'SignatureDoesNotMatch'],
      ['PUT', name, 'x-amz-copy-source=other/secret', 'SignatureDoesNotMatch'],
      ['PUT', name, 'Content-Type=text/html', 'SignatureDoesNotMatch'],
      ['DELETE', bucket, 'prefix=a', 'AccessDenied'],
      ['GET', '_cache/stats', 'hottest=999', 'AccessDenied'],
      ['POST', '_cache/purge', `prefix=${bucket}/`, 'AccessDenied'],
    ] as [string, string, string, string][])('for %s %s is none with ?%s', (method, what, query, code) =>
      expectRefusal(`403 ${code}`, () => edited(method, what, adding(query))),
    );

    test('cannot name an object to inspect by a parameter that reads ignore', () =>
      expectRefusal('400 InvalidArgument', () => edited('GET', '_cache/inspect', adding(`name=${bucket}/a`))));

    test('for a part is none for the whole object', () =>
      expectRefusal('403 AccessDenied', () =>
        edited('PUT', name, (path) => path.replace('&uploadId=', '%26uploadId%3D'), {
          query: { partNumber: '1', uploadId: '2' },
        }),
      ));

    test('cannot lose a header by folding it into the one before', async () => {
      const query = { 'x-amz-meta-a': '1', 'x-amz-tagging': 'b' };
      const folded = (path: string) => path.replace('&x-amz-tagging=', '%0Ax-amz-tagging:');
      await expectRefusal('400 InvalidArgument', () => edited('PUT', name, folded, { query }));
    });

    test.each<[string, RequestOptions]>([
      ['an added x-amz header', { unsignedHeaders: { 'x-amz-acl': 'public-read' } }],
      ['an added content type', { unsignedHeaders: { 'content-type': 'text/html' } }],
      [
        'another content type',
        { headers: { 'content-type': 'a/b' }, unsignedHeaders: { 'content-type': 'text/html' } },
      ],
      ['another object', { sentPath: `/${bucket}/other` }],
      ['another bucket in the host', { unsignedHeaders: { host: 'other.s3.test' } }],
    ])('is none with %s', (_, options) =>
      expectRefusal('403 SignatureDoesNotMatch', () => client().put(name, '', options)),
    );

    test('needs a known key, its secret and the right time', async () => {
      const as = (key: object) => () =>
        client()
          .as({ ...CLIENT_KEY, ...key })
          .get(name);
      await expectRefusal('403 InvalidAccessKeyId', as({ accessKeyId: 'constructor' }));
      await expectRefusal('403 SignatureDoesNotMatch', as({ secretAccessKey: 'wrong' }));
      expect((await client().get(name, { signingDate: minutesFromNow(-9) })).status).toBe(200);
      await expectRefusal(signing === 'a version 2 URL' ? '403 AccessDenied' : '403 RequestTimeTooSkewed', () =>
        client().get(name, { signingDate: minutesFromNow(-16) }),
      );
    });

    test('is refused with CLIENT_SIGNATURE_V2=false, also for a public object', async () => {
      const strict = await system.addFrontEnd({ CLIENT_SIGNATURE_V2: 'false', PUBLIC_PREFIXES: bucket });
      const { status, text } = await strict.client.with(signing).get(name);
      const ending =
        signing === 'a version 2 URL' ? 'CLIENT_SIGNATURE_V2 turns off.<' : 'Please use AWS4-HMAC-SHA256.<';
      expect([status, text]).toEqual([400, expect.stringContaining(ending)]);
      expect((await strict.client.get(name)).status).toBe(200);
    });

    test('is in the access log with its access key, and without its signature', async () => {
      const { path, headers } = await client().sign('GET', name);
      const logged = new AccessLog(system.gateway, [], system.context.clock, system.context.log);
      const { body } = await logged.handle(requestFor('GET', path, headers, undefined, undefined));
      await writeBody(body, async () => {});
      expect(system.logs.findLast(({ msg }) => msg === 'Request')).toMatchObject({
        accessKeyId: 'client',
        path: path.split('?')[0],
      });
    });
  });

  const withHeaders = (unsignedHeaders: Record<string, string>) => () =>
    system.client.with('a version 2 header').get(name, { unsignedHeaders });
  const withUrl = (from: RegExp, to: string, headers?: Record<string, string>) => async () =>
    exchange(
      system.url,
      'GET',
      (await system.client.with('a version 2 URL').presign('GET', name)).replace(from, to),
      headers,
    );

  test.each([
    ['a header without a signature', '400 InvalidArgument', withHeaders({ authorization: 'AWS client' })],
    ['an unreadable date', '403 AccessDenied', withHeaders({ date: '2026' })],
    ['an empty x-amz-date', '403 AccessDenied', withHeaders({ 'x-amz-date': '' })],
    ['a date before 1970', '403 AccessDenied', withHeaders({ date: 'Fri, 07 Jul 1950 21:53:04 GMT' })],
    ['a date in the future', '403 RequestTimeTooSkewed', withHeaders({ date: minutesFromNow(20).toUTCString() })],
    ['a URL made to last longer', '403 SignatureDoesNotMatch', withUrl(/Expires=/, 'Expires=1')],
    ['a URL that never expires', '403 AccessDenied', withUrl(/Expires=\d+/, 'Expires=Infinity')],
    ['a URL without its signature', '403 AccessDenied', withUrl(/&Signature=.*/, '')],
    ['a URL and a header', '400 InvalidArgument', withUrl(/^/, '', { authorization: 'AWS client:eA==' })],
  ])('%s is refused with %s', (_, expected, request) => expectRefusal(expected, request));
});
