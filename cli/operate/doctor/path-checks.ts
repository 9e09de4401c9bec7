// Whether requests and responses survive the way to the cache. AWS does not say what a Lambda URL does to these.
import { randomBytes } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { MiB, NO_BYTES } from '../../../lib/memory/bytes.ts';
import { type Answer, explain, Refused } from '../client.ts';
import { orRefusal } from '../sdk-client.ts';
import { type Check, ensure, ensureBody, type Finding, faultOfStore, passed } from './check.ts';

export const OTHER_ENDPOINT = 'the private endpoint (-c privateEndpoint=true) or `s3-cache serve`';
const BUFFERED = 'Behind a Lambda URL, deploy with -c invokeMode=buffered.';

const CLIMBING_KEY = 'a/x/../b';
/** Tidied, decoded twice or not, each stays within the scratch folder, and becomes one of the others. */
const ODD_KEYS = ['a/b', 'a//b', 'a/./b', CLIMBING_KEY, 'a%2Fb', 'a b', 'a+b', 'a:b=c&d?e#f', 'ünï/日本語'];

export const oddKeys: Check = {
  advice: `Something on the way rewrites paths. Stop it from doing so, or use ${OTHER_ENDPOINT} for such keys.`,
  async run({ cache, scratch, signal }): Promise<Finding> {
    const problems = new Map<string, unknown>();
    const forEachKey = async (work: (key: string) => Promise<unknown>): Promise<void> => {
      for (const key of ODD_KEYS.filter((odd) => !problems.has(odd))) {
        signal.throwIfAborted();
        await work(key).catch((error: unknown) => problems.set(key, error));
      }
    };
    await forEachKey((key) => scratch.put(`odd/${key}`, Buffer.from(key)));
    await forEachKey(async (key) => {
      const answer = await cache.get(scratch.object(`odd/${key}`));
      if (answer.body.toString() !== key) problems.set(key, new Confused(answer));
    });
    // The cache refuses `..` to an access key with prefixes, which shows that it arrived as it was sent.
    if (inShort(problems.get(CLIMBING_KEY)) === 'AccessDenied') problems.delete(CLIMBING_KEY);
    if (problems.size === 0) return passed('Keys with //, .., %2F, +, spaces and non-ASCII are objects of their own');
    const list = [...problems].map(([key, error]) => `"${key}" (${inShort(error)})`).join(', ');
    // The cache has accepted these signatures, which cover the path. So the paths reached it unchanged.
    const isStoresOwn = (it: unknown): boolean => (it instanceof Refused || it instanceof Confused) && it.isFromStore;
    ensure([...problems.values()].every(isStoresOwn), `These keys do not work: ${list}`);
    if (![...problems.values()].every((it) => it instanceof Refused && it.status === 400))
      return faultOfStore(`The store does not keep these keys apart: ${list}`);
    const advice = 'That is a limit of the store, which MinIO has. It is the same without the cache.';
    return { status: 'warn', detail: `The store refuses these keys: ${list}`, advice };
  },
};

class Confused extends Error {
  readonly isFromStore: boolean;

  constructor({ headers }: Answer) {
    super('it reads as another key');
    // A hit on a first read comes from another cache on the way.
    this.isFromStore = /^(MISS|BYPASS)$/.test(headers['x-cache'] ?? '');
  }
}

function inShort(error: unknown): string {
  return error instanceof Refused ? (error.code ?? String(error.status)) : explain(error);
}

export const query: Check = {
  advice: `Something on the way rewrites query strings. Stop it from doing so, or use ${OTHER_ENDPOINT}.`,
  async run({ cache, scratch }): Promise<Finding> {
    const object = await scratch.put('query', randomBytes(100));
    const disposition = 'attachment; filename="a b+c,d%2F&e=.txt"';
    const { searchParams } = await cache.presign(object, { ResponseContentDisposition: disposition });
    const answer = await cache.send('GET', object, { params: [...searchParams], unsigned: true });
    if (answer.status >= 300) throw new Refused(answer);
    const got = answer.headers['content-disposition'];
    ensure(got === disposition, `A parameter of a presigned URL arrived as ${got ?? 'nothing'}`);
    return passed('A presigned URL with reserved characters in a parameter works');
  },
};

export const headers: Check = {
  advice: `Something on the way changes headers or decodes bodies. Switch off its compression and its header rules. ${BUFFERED}`,
  async run({ cache, scratch }): Promise<Finding> {
    const sent = {
      'content-type': 'application/x-doctor',
      'content-encoding': 'gzip',
      'cache-control': 'private, max-age=1',
      'x-amz-meta-doctor': 'one, two=three',
    };
    const body = gzipSync(randomBytes(100));
    const object = await scratch.put('headers', body, {
      ContentType: sent['content-type'],
      ContentEncoding: sent['content-encoding'],
      CacheControl: sent['cache-control'],
      Metadata: { doctor: sent['x-amz-meta-doctor'] },
    });
    const answer = await cache.get(object);
    const changed = Object.entries(sent).filter(([name, value]) => answer.headers[name] !== value);
    ensure(changed.length === 0, `These came back changed: ${changed.map(([name]) => name).join(', ')}`);
    ensureBody(answer, body, 'A gzip-encoded object');
    return passed('Metadata and a gzip-encoded body come back as they were stored');
  },
};

export const textBodies: Check = {
  advice: `Something on the way converts text. Upload as application/octet-stream, or use ${OTHER_ENDPOINT}.`,
  async run({ cache, scratch }): Promise<Finding> {
    const body = Buffer.from('caf\xe9 \xff\xfe\r\n', 'latin1');
    try {
      await scratch.put('text', body, { ContentType: 'text/plain' });
    } catch (error) {
      if (!(error instanceof Refused) || error.status !== 400) throw error;
      const detail = 'Text that is not UTF-8 is damaged on its way in. The cache refuses it, and stores nothing';
      return { status: 'warn', detail, advice: this.advice };
    }
    ensureBody(await cache.get(scratch.object('text')), body, 'Text that is not UTF-8');
    return passed('Text that is not UTF-8 keeps its bytes');
  },
};

export const emptyReplies: Check = {
  advice: `Streamed replies with no body hang in some AWS accounts. ${BUFFERED}`,
  async run({ cache, scratch }): Promise<Finding> {
    const expectEmpty = async (what: string, status: number, ask: Promise<Answer>): Promise<void> => {
      const answer = await orRefusal(ask).catch((error: unknown) => {
        throw new Error(`${what}: ${explain(error)}`);
      });
      ensure(answer.status === status, `${what} got ${answer.status} instead of ${status}`);
    };
    const object = await scratch.put('empty', NO_BYTES);
    const { etag = '' } = (await cache.get(object)).headers;
    await expectEmpty('HEAD', 200, cache.head(object));
    await expectEmpty('If-None-Match', 304, cache.get(object, { IfNoneMatch: etag }));
    await expectEmpty('DELETE', 204, scratch.delete('empty'));
    return passed('An empty object, HEAD, 304 and 204 are answered');
  },
};

export const contentLength: Check = {
  advice: `Without it a client may read an object as empty and report no error, and \`aws s3 cp\` may fail. ${BUFFERED} If it is still missing, use ${OTHER_ENDPOINT}.`,
  async run({ cache, scratch }): Promise<Finding> {
    const size = 100_000;
    const object = await scratch.put('length', randomBytes(size));
    const problemWith = (method: string, { headers }: Answer): string | undefined => {
      const length = headers['content-length'];
      if (length === String(size)) return undefined;
      const renamed = 'x-amzn-remapped-content-length' in headers ? ', because Lambda renames the header' : '';
      return `${method} gives ${length ?? 'nothing'} as the Content-Length of ${size} bytes${renamed}`;
    };
    const ofHead = problemWith('HEAD', await cache.head(object));
    if (ofHead) throw new Error(ofHead);
    const ofGet = problemWith('GET', await cache.get(object));
    if (!ofGet) return passed('HEAD and GET carry the length of the object');
    return { status: 'warn', detail: ofGet, advice: `Some clients need it. ${BUFFERED}` };
  },
};

export const streaming: Check = {
  advice: `AWS does not promise that a function in a VPC can stream. ${BUFFERED}`,
  async run({ cache, scratch }): Promise<Finding> {
    const body = randomBytes(3 * MiB);
    const object = await scratch.put('streaming', body);
    for (const read of ['first', 'second']) ensureBody(await cache.get(object), body, `The ${read} read`);
    return passed('A response of several blocks arrives whole');
  },
};
