// A store that makes its objects up, for loads that Ceph could not hold or keep up with. It runs as its own process.
// GET /bench/SIZE/ID answers with SIZE bytes, after 200 ms if the id starts with "slow". A PUT is thrown away.
import { createServer } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { MiB } from '../../lib/bytes.ts';
import { formatContentRange, lengthOf, parseRange, resolveRange } from '../../lib/s3/range.ts';

const SLOW_MS = 200;
const FILLER = Buffer.alloc(MiB, 'x');

function* filler(length: number): Generator<Buffer> {
  for (let left = length; left > 0; left -= MiB) yield FILLER.subarray(0, left);
}

createServer({ keepAliveTimeout: 60_000, requestTimeout: 0 }, (request, response) => {
  const [, , sizeText, id = ''] = request.url?.split('/') ?? [];
  const [size, range] = [Number(sizeText), parseRange(request.headers.range ?? '')];
  const span = resolveRange(range, size);
  if (request.method === 'PUT' || !span) return void request.resume().on('end', () => response.end());
  const answer = (): void => {
    response.writeHead(range ? 206 : 200, {
      etag: `"${id.padStart(32, '0')}"`,
      'last-modified': new Date(1e12).toUTCString(),
      'content-type': 'application/octet-stream',
      'accept-ranges': 'bytes',
      'x-amz-server-side-encryption': 'AES256',
      server: 'AmazonS3',
      'content-length': lengthOf(span),
      ...(range && { 'content-range': formatContentRange(span, size) }),
    });
    if (request.method === 'HEAD' || lengthOf(span) <= MiB) response.end(FILLER.subarray(0, lengthOf(span)));
    else pipeline(filler(lengthOf(span)), response).catch(() => {});
  };
  if (id.startsWith('slow')) setTimeout(answer, SLOW_MS);
  else answer();
}).listen({ host: '127.0.0.1', port: Number(process.argv[2]), backlog: 4096 });
