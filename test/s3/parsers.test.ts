import { Readable } from 'node:stream';
import fc from 'fast-check';
import { XMLParser, XMLValidator } from 'fast-xml-parser';
import { describe, expect, test } from 'vitest';
import type { Headers, HttpRequest } from '../../lib/http/message.ts';
import { KiB } from '../../lib/memory/bytes.ts';
import { Verifier } from '../../lib/s3/auth/verifier.ts';
import { encodeChunks, encodedLength } from '../../lib/s3/aws-chunked.ts';
import { parseDeleteList } from '../../lib/s3/delete-list.ts';
import { errorResponse, S3Error } from '../../lib/s3/errors.ts';
import { openPayload } from '../../lib/s3/payload.ts';
import { formatContentRange, parseContentRange, parseRange, resolveRange } from '../../lib/s3/range.ts';
import { locate, parseQuery } from '../../lib/s3/target.ts';
import { CHUNKED_FORMS, chunkedPut } from '../rig/chunked.ts';
import { CLIENT_KEY, RawClient, V2_SIGNINGS } from '../rig/client.ts';
import { IS_LONG } from '../rig/long.ts';
import { checkMeaning } from './one-meaning.ts';

const runs = (most: number) => (IS_LONG ? most : Math.ceil(most / 4));
fc.configureGlobal({ seed: 7, numRuns: runs(200) });

const signer = new RawClient('http://127.0.0.1:1');
const verifier = new Verifier([CLIENT_KEY], { version2: { domains: [], ignoredParams: [] } });
const awkward = fc.oneof(fc.constantFrom(...'/.%+ &=?#:;<>"\'\\\r\n', '%2F', '..'), fc.string({ unit: 'binary' }));
const text = fc.array(awkward, { minLength: 1, maxLength: 6 }).map((parts) => parts.join(''));
const filledText = text.filter((value) => value !== '');

/** Replaces a few characters somewhere. */
const edit = fc
  .tuple(fc.nat(), fc.nat(3), fc.string({ unit: fc.constantFrom(...'0a9f/,;=:- %&\r\n\xff'), maxLength: 2 }))
  .map(([place, removed, added]) => (original: string) => {
    const at = place % (original.length + 1);
    return original.slice(0, at) + added + original.slice(at + removed);
  });

function toRequest(method: string, target: string, headers: Headers): HttpRequest {
  const [path = '', query = ''] = target.split(/\?(.*)/s);
  return { method, path, query, headers };
}

/** Anything but an S3Error would reach the client as a 500. */
async function orRefusal<T>(attempt: () => T | Promise<T>) {
  try {
    return await attempt();
  } catch (error) {
    if (error instanceof S3Error && error.status < 500) return undefined;
    throw error;
  }
}

describe('authorization', () => {
  const verify = (request: HttpRequest) => verifier.verify(request, parseQuery(request.query));

  test("whatever AWS's signer signs or presigns verifies, and names the key and parameters that were meant", () =>
    fc.assert(
      fc.asyncProperty(filledText, text, fc.string(), fc.boolean(), async (key, prefix, note, presigned) => {
        const options = { query: { prefix }, headers: { 'x-note': note } };
        const { path, headers } = await signer.sign('GET', `bucket/${key}`, options);
        const request = presigned
          ? toRequest('GET', await signer.presign('GET', `bucket/${key}`, options), {
              host: '127.0.0.1:1',
              'x-note': note,
            })
          : toRequest('GET', path, headers);
        expect(verify(request).key).toBe(CLIENT_KEY);
        expect(locate(request)).toEqual({ bucket: 'bucket', key });
        expect(parseQuery(request.query)).toContainEqual(['prefix', prefix]);
      }),
    ));

  test('a damaged header or URL is refused, unless it still says the same', async () => {
    const { path, headers } = await signer.sign('GET', 'bucket/key');
    const url = await signer.presign('GET', 'bucket/key');
    const damages = [
      (change: (text: string) => string) => toRequest('GET', change(url), { host: '127.0.0.1:1' }),
      ...['authorization', 'x-amz-date'].map(
        (name) => (change: (text: string) => string) =>
          toRequest('GET', path, { ...headers, [name]: change(headers[name] as string) }),
      ),
    ];
    const meaning = (request: HttpRequest) => [verify(request).seed?.claim, locate(request)];
    await fc.assert(
      fc.asyncProperty(fc.constantFrom(...damages), edit, async (damage, change) => {
        expect(await orRefusal(() => meaning(damage(change)))).toBeOneOf([undefined, meaning(damage(String))]);
      }),
      { numRuns: runs(1500) },
    );
  });
});

describe('version 2', () => {
  const signing = fc.constantFrom(...V2_SIGNINGS);
  const verify = (request: HttpRequest) => verifier.verify(request, parseQuery(request.query)).plain;

  test('whatever is signed or presigned verifies, and names the key, parameters and headers that were meant', () =>
    fc.assert(
      fc.asyncProperty(signing, filledText, text, fc.string(), async (signing, key, versionId, note) => {
        const options = { query: { versionId }, headers: { 'x-amz-meta-note': note.trim() } };
        const { path, headers } = await signer.with(signing).sign('GET', `bucket/${key}`, options);
        const plain = verify(toRequest('GET', path, headers));
        expect(plain).toMatchObject({ params: [['versionId', versionId]], request: { headers: options.headers } });
        expect(plain && locate(plain.request)).toEqual({ bucket: 'bucket', key });
      }),
    ));

  test('a damaged header or URL is refused, unless it still says the same', () =>
    fc.assert(
      fc.asyncProperty(
        signing,
        fc.constantFrom('target', 'authorization', 'date'),
        edit,
        async (signing, part, change) => {
          const query = { partNumber: '1', uploadId: '2', 'x-amz-acl': 'private' };
          const { path, headers } = await signer.with(signing).sign('PUT', 'bucket/key', { query });
          const meaning = ({ target = '', ...headers }: Headers) => {
            const { request, params } = verify(toRequest('PUT', target, headers)) ?? expect.unreachable();
            return [locate(request), params, request.headers['x-amz-acl']];
          };
          const sent: Headers = { ...headers, target: path };
          const damaged = { ...sent, [part]: change(sent[part] ?? '') };
          expect(await orRefusal(() => meaning(damaged))).toBeOneOf([undefined, meaning(sent)]);
        },
      ),
      { numRuns: runs(1500) },
    ));

  test('no two requests that mean different things have one string to sign', () => {
    const names =
      'acl uploadId partNumber versions prefix max-parts retention v x-amz-a X-Amz-B x-amz-a:b content-type';
    const name = fc.constantFrom(...names.split(' '));
    const value = fc.string({
      unit: fc.constantFrom('1', 'é', '&', '=', '&uploadId', '\nx-amz-b:', '?'),
      maxLength: 3,
    });
    const path = fc.constantFrom('/', '/b', '/b/', '/b//', '/b/k', '/b%2Fk', '/b/k%3Facl', '/b/%0A');
    const host = fc.constantFrom('s3.test', 'b.s3.test', 'b/k.s3.test');
    const params = fc.array(fc.tuple(name, value), { maxLength: 3 });
    let signable = 0;
    fc.assert(
      fc.property(fc.constantFrom('GET', 'PUT'), host, path, params, (method, host, path, params) => {
        const query = `${new URLSearchParams(params)}&AWSAccessKeyId=client&Expires=2000000000&Signature=x`;
        if (checkMeaning({ method, path, query, headers: { host } })) signable++;
      }),
      { numRuns: runs(2000) },
    );
    expect(signable).toBeGreaterThan(runs(400));
  });
});

describe('chunk framing', () => {
  const form = fc.constantFrom(...CHUNKED_FORMS);
  const chunk = fc.oneof(
    fc.uint8Array({ minLength: 1, maxLength: 40 }).map((bytes) => Buffer.from(bytes)),
    fc.constant(Buffer.from('0\r\n\r\n')),
  );
  const chunks = fc.array(chunk, { maxLength: 4 });

  /** Decodes a body that arrives `step` bytes at a time, adding what it lets through to `passed`. */
  async function decode(put: { path: string; headers: Headers }, body: Buffer, step: number, passed: Buffer[] = []) {
    const packets = Array.from({ length: Math.ceil(body.length / step) }, (_, i) =>
      body.subarray(i * step, (i + 1) * step),
    );
    const request = { ...toRequest('PUT', put.path, put.headers), body: Readable.from(packets) };
    for await (const piece of openPayload(request, verifier.verify(request, []))?.chunks ?? []) passed.push(piece);
    return Buffer.concat(passed);
  }

  test('the payload comes out whole however the network cuts the body', () =>
    fc.assert(
      fc.asyncProperty(form, chunks, fc.integer({ min: 1, max: 200 }), async (form, chunks, step) => {
        const put = await chunkedPut(signer, 'bucket/key', form, chunks);
        expect(await decode(put, put.body, step)).toEqual(Buffer.concat(chunks));
      }),
    ));

  test('a damaged body gives the same payload, or a refusal before its last byte', () =>
    fc.assert(
      fc.asyncProperty(form, chunks, edit, async (form, chunks, change) => {
        const put = await chunkedPut(signer, 'bucket/key', form, chunks);
        const [payload, passed] = [Buffer.concat(chunks), [] as Buffer[]];
        const damaged = Buffer.from(change(put.body.toString('latin1')), 'latin1');
        const result = await orRefusal(() => decode(put, damaged, 64, passed));
        if (result) expect(result).toEqual(payload);
        else expect(Buffer.concat(passed).length).toBeLessThan(Math.max(1, payload.length));
      }),
      { numRuns: runs(500) },
    ));

  test.each(CHUNKED_FORMS)('%s cut at any byte is refused', async (form) => {
    const put = await chunkedPut(signer, 'bucket/key', form, [Buffer.from('payload')]);
    for (let length = 0; length < put.body.length; length++)
      await expect(decode(put, put.body.subarray(0, length), 1000), `${length}`).rejects.toBeInstanceOf(S3Error);
  });

  test('our own framing has the length that we announce, and decodes to the payload', () =>
    fc.assert(
      fc.asyncProperty(
        fc.array(fc.constantFrom(1, 64 * KiB - 1, 64 * KiB, 100_000), { maxLength: 4 }),
        async (sizes) => {
          const pieces = sizes.map((size, i) => Buffer.alloc(size, i));
          const payload = Buffer.concat(pieces);
          const put = await chunkedPut(signer, 'bucket/key', 'STREAMING-UNSIGNED-PAYLOAD-TRAILER', pieces);
          const trailer = put.body.subarray(put.body.lastIndexOf('x-amz-checksum'), -4).toString();
          const body = Buffer.concat(
            await Readable.from(encodeChunks(pieces, payload.length, () => trailer)).toArray(),
          );
          expect(body.length).toBe(encodedLength(payload.length, trailer.length));
          expect((await decode(put, body, 50_000)).equals(payload)).toBe(true);
        },
      ),
      { numRuns: runs(30) },
    ));
});

describe('ranges', () => {
  const bound = fc.option(fc.nat(12), { nil: undefined, freq: 3 });

  test('a range selects the bytes that RFC 9110 says, and its Content-Range reads back', () =>
    fc.assert(
      fc.property(bound, bound, fc.nat(10), (first, last, size) => {
        const positions = [...Array(size).keys()];
        const expected = positions.filter((at) =>
          first === undefined ? at >= size - (last ?? 0) : at >= first && at <= (last ?? size),
        );
        const range = parseRange(`bytes=${first ?? ''}-${last ?? ''}`);
        const span = range && resolveRange(range, size);
        expect(span ? positions.slice(span.start, span.end) : []).toEqual(expected);
        if (span) expect(parseContentRange(formatContentRange(span, size))).toEqual({ span, size });
      }),
      { numRuns: runs(1000) },
    ));

  test('a damaged range is left to the store, or lies within the object', () =>
    fc.assert(
      fc.property(fc.constantFrom('bytes=5-50', 'bytes=-7', `bytes=3-${'9'.repeat(15)}`), edit, (header, change) => {
        const range = parseRange(change(header));
        const span = range && resolveRange(range, 20);
        return !span || (Number.isInteger(span.start) && span.start >= 0 && span.start < span.end && span.end <= 20);
      }),
    ));
});

describe('a batch delete', () => {
  const keysIn = (xml: string) => parseDeleteList(Buffer.from(xml)).map(({ key }) => key);
  const object = (key: string) => `<Object><Key>${key}</Key></Object>`;
  const escaped = (key: string) => key.replace(/[^\w ]/gu, (character) => `&#${character.codePointAt(0)};`);

  test('gives back the keys that were written, and damage to it never crashes the parser', () =>
    fc.assert(
      fc.asyncProperty(fc.array(filledText, { maxLength: 4 }), edit, async (keys, change) => {
        const xml = `<Delete>${keys.map(escaped).map(object).join('')}</Delete>`;
        expect(keysIn(xml)).toEqual(keys);
        await orRefusal(() => keysIn(change(xml)));
      }),
    ));

  test('may be saved by an editor, with a BOM, CRLF, a comment and CDATA', () => {
    const xml = `\ufeff<?xml version='1.0' encoding='utf-8' standalone="yes" ?>\r
      <Delete xmlns="http://s3.amazonaws.com/doc/2006-03-01/">\r
        <!-- last year's logs --> <Quiet>true</Quiet> ${object('a &amp; b')} ${object('<![CDATA[<c>&amp;]]>')}\r
      </Delete>\r\n`;
    expect(keysIn(xml)).toEqual(['a & b', '<c>&amp;']);
  });

  test.each([
    ['an Object between two processing instructions', `<Delete><?a " ?>${object('hidden')}<?a " ?></Delete>`],
    ['an Object inside an attribute', `<Delete a=">${object('hidden')}"></Delete>`],
    ['a DOCTYPE', `<!DOCTYPE Delete [<!ENTITY a "b">]><Delete>${object('&a;')}</Delete>`],
    ['another encoding', `<?xml version="1.0" encoding="ISO-8859-1"?><Delete>${object('é')}</Delete>`],
    ['two keys in one Object', '<Delete><Object><Key>a</Key><Key>b</Key></Object></Delete>'],
    ['a second root', `<Delete></Delete><Delete>${object('hidden')}</Delete>`],
    ['1,001 keys', `<Delete>${object('a').repeat(1001)}</Delete>`],
    ['a million tags', `<Delete>${'<Quiet/>'.repeat(1e6)}</Delete>`],
  ])('is refused with %s', (_, xml) => {
    expect(() => keysIn(xml)).toThrow(expect.objectContaining({ code: 'MalformedXML' }));
  });
});

test('any text in an error stays the text of its Message', () =>
  fc.assert(
    fc.property(text, (message) => {
      const xml = String(errorResponse(new S3Error('AccessDenied', `${message}</Message><Code>`), 'GET').body);
      expect(XMLValidator.validate(xml)).toBe(true);
      const { Error: error } = new XMLParser().parse(xml);
      expect(error).toMatchObject({ Code: 'AccessDenied', Message: expect.stringContaining('</Message><Code>') });
    }),
  ));
