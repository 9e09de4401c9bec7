import { createHash } from 'node:crypto';
import { type HttpResponse, PER_RESPONSE, type WriteChunk, writeBody } from '../../lib/http/message.ts';
import { partsOf } from '../../lib/memory/bytes.ts';
import { CHECKSUM_PREFIX } from '../../lib/s3/checksums.ts';
import { splitName } from '../../lib/s3/target.ts';
import type { Context } from '../../lib/wiring/context.ts';
import type { Heads } from './heads.ts';
import type { ReadRequest } from './read-request.ts';
import type { CachedResponse } from './responses.ts';

const OUR_OWN = /^(x-cache|cache-status)$/;

/** CACHE_DRYRUN: runs a read through the cache but answers it from the store, and on a hit compares the two. */
export async function dryRun(
  read: ReadRequest,
  cached: CachedResponse,
  fromStore: Promise<HttpResponse>,
  heads: Heads,
  { metrics, log }: Pick<Context, 'metrics' | 'log'>,
): Promise<HttpResponse> {
  // Reading the whole body is also what fills the cache.
  const cachedDigest = digestOf(cached.body, async () => {}).catch(() => undefined);
  const truth = await fromStore;
  const storeHeaders = { ...truth.headers };

  const compare = async (digest: string): Promise<void> => {
    const expected = await cachedDigest;
    if (cached.fetched || truth.status >= 500 || expected === undefined || isZippedOnTheWay(cached, truth)) return;
    const differences = cached.status === truth.status ? differingHeaders(cached, storeHeaders) : ['status'];
    // Error bodies are not compared, because each has its own request id.
    if (truth.status < 300 && expected !== digest) differences.push('body');
    if (differences.length === 0 || !(await heads.isCurrent(read, cached.stamp))) return;
    metrics.countTrouble('cache.mismatch');
    const where = { ...splitName(read.name), range: read.headers.range ?? null, versionId: read.versionId || null };
    log.warn({ ...where, differences }, 'Dry run: the cache would have answered differently');
  };
  return { ...truth, body: async (write): Promise<void> => compare(await digestOf(truth.body, write)) };
}

/** A proxy before the store may compress its answer for a client that accepts that. The cache never does. */
function isZippedOnTheWay(cached: CachedResponse, { headers }: HttpResponse): boolean {
  return !cached.headers['content-encoding'] && !!headers['content-encoding'] && !headers['content-length'];
}

async function digestOf(body: HttpResponse['body'], write: WriteChunk): Promise<string> {
  const digest = createHash('sha256');
  await writeBody(body, (chunk) => {
    for (const part of partsOf(chunk)) digest.update(part);
    return write(chunk);
  });
  return digest.digest('hex');
}

/** Compares only successful responses: stores differ in the headers that they send with a 304 or an error. */
function differingHeaders({ status, headers }: CachedResponse, truth: HttpResponse['headers']): string[] {
  const names = status < 300 ? Object.keys({ ...headers, ...truth }) : [];
  // AWS adds the checksum to a range that happens to cover the object or one part of it. We never do.
  const ignored = (name: string): boolean =>
    PER_RESPONSE.test(name) || OUR_OWN.test(name) || (status === 206 && name.startsWith(CHECKSUM_PREFIX));
  return names.filter((name) => !ignored(name) && headers[name] !== truth[name]);
}
