// A store that makes its objects up, for loads that Ceph could not hold or keep up with. It runs as its own process.
// GET /bench/SIZE/ID answers with SIZE bytes, and a PUT is thrown away. An id that starts with "slow" takes 200 ms, one
// with "hung" for ever, and one with "erratic" 10 ms, but a second for one request in 50.
import { createServer } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { MiB } from '../../lib/memory/bytes.ts';
import { formatContentRange, lengthOf, parseRange, resolveRange } from '../../lib/s3/range.ts';

const SLOW_MS = 200;
const FILLER = Buffer.alloc(MiB, 'x');

let erraticRequests = 0;

function* filler(length: number): Generator<Buffer> {
  for (let left = length; left > 0; left -= MiB) yield FILLER.subarray(0, left);
}

createServer({ keepAliveTimeout: 60_000, requestTimeout: 0 }, (request, response) => {
  if (request.url === '/erratic-requests') return void response.end(String(erraticRequests));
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
  else if (id.startsWith('erratic')) setTimeout(answer, ++erraticRequests % 50 === 0 ? 1000 : 10);
  else if (!id.startsWith('hung')) answer();
}).listen({ host: '127.0.0.1', port: Number(process.argv[2]), backlog: 4096 });
