// A store that serves the same old objects from memory under every bucket name, so a new name is a cold cache. It checks
// no signature and throws writes away. GET /object-reads counts the reads of objects. It runs as its own process.
import { hash, randomBytes } from 'node:crypto';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import type { Headers } from '../../lib/http/message.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { errorResponse, S3Error } from '../../lib/s3/errors.ts';
import { param, parseQuery } from '../../lib/s3/target.ts';
import { Bucket, etagOf } from '../../sandbox/s3/bucket.ts';
import { type Call, type Reply, xmlReply } from '../../sandbox/s3/call.ts';
import { getObject, listObjects } from '../../sandbox/s3/reads.ts';
import { FOLDERS, keyOf, TPCH_FOLDER } from './objects.ts';

const bucket = new Bucket();
let objectReads = 0;

function add(key: string, body: Buffer): void {
  // Large objects are uploaded in parts, and the ETag of such an object is no hash of its bytes.
  const etag = body.length < MiB ? etagOf(body) : `"${hash('md5', key)}-${Math.ceil(body.length / (8 * MiB))}"`;
  const headers = { 'x-amz-server-side-encryption': 'AES256' };
  bucket.put(key, { body, etag, headers, modifiedAt: new Date(1e12), tagging: '' });
}

/** Each object starts at another place in the same noise, so bytes of the wrong object or offset are noticed. */
const noise = randomBytes(FOLDERS.large.size + MiB);
let offset = 0;
for (const folder of Object.values(FOLDERS))
  for (let i = 0; i < folder.count; i++, offset++) add(keyOf(folder, i), noise.subarray(offset, offset + folder.size));
if (existsSync(join(TPCH_FOLDER, 'installed')))
  for (const name of readdirSync(TPCH_FOLDER)) add(`tpch/${name}`, readFileSync(join(TPCH_FOLDER, name)));

function execute(call: Call): Reply {
  if (call.method === 'PUT') return { status: 200, headers: { etag: etagOf(call.body) } };
  if (call.method === 'POST' && param(call.params, 'delete') !== undefined) {
    const keys = [...call.body.toString().matchAll(/<Key>(.*?)<\/Key>/g)];
    return xmlReply('DeleteResult', { Deleted: keys.map(([, Key]) => ({ Key })) });
  }
  if (call.bucket === 'object-reads') return { status: 200, headers: {}, body: Buffer.from(String(objectReads)) };
  if (call.key === '') return listObjects(bucket, call);
  objectReads++;
  return getObject(bucket, call);
}

function answer(call: Call): Reply {
  try {
    return execute(call);
  } catch (error) {
    if (!(error instanceof S3Error)) throw error;
    return errorResponse(error, call.method) as Reply;
  }
}

createServer({ keepAliveTimeout: 60_000 }, async (request, response) => {
  const sent = await buffer(request).catch(() => undefined);
  if (!sent) return;
  const [path = '', query = ''] = request.url?.split('?') ?? [];
  const [, name = '', ...key] = path.split('/');
  const { status, headers, body } = answer({
    method: request.method ?? '',
    bucket: name,
    key: decodeURIComponent(key.join('/')),
    params: parseQuery(query),
    headers: request.headers as Headers,
    body: sent,
  });
  const length = status === 304 ? {} : { 'content-length': body?.length ?? 0 };
  response.writeHead(status, { server: 'AmazonS3', ...length, ...headers }).end(body);
}).listen({ host: '127.0.0.1', port: Number(process.argv[2]), backlog: 4096 });
