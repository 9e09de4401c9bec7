import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { setTimeout } from 'node:timers/promises';
import { onTestFinished } from 'vitest';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { formatContentRange, lengthOf, parseRange, resolveRange, type Span } from '../../lib/s3/range.ts';
import type { RawClient, RequestOptions } from './client.ts';
import type { Interceptor } from './store.ts';
import type { System } from './system.ts';

/** No multiple of a block, so bytes from the wrong place show. */
const PERIOD = MiB + 13;
const PATTERN = Buffer.concat(Array(2).fill(randomBytes(PERIOD)));
const bytesAt = (offset: number, length: number) => PATTERN.subarray(offset % PERIOD, (offset % PERIOD) + length);

/** An object of any size, which the tap answers for without the store. It counts the bytes that it sends. */
export function madeUp({ store, newName }: System, size: number) {
  const name = newName('made-up');
  const object = { name, size, sent: 0, requests: () => store.requests(name), answer: (() => {}) as Interceptor };
  function* chunks({ start, end }: Span) {
    for (let offset = start; offset < end; offset += 256 * KiB) {
      const chunk = bytesAt(offset, Math.min(256 * KiB, end - offset));
      object.sent += chunk.length;
      yield chunk;
    }
  }
  object.answer = ({ method, headers, outgoing }) => {
    const range = parseRange(headers.range ?? '');
    const span = resolveRange(range, size) as Span;
    outgoing.writeHead(range ? 206 : 200, {
      etag: '"made-up"',
      'last-modified': new Date(1e12).toUTCString(),
      'content-length': lengthOf(span),
      ...(range && { 'content-range': formatContentRange(span, size) }),
    });
    return method === 'HEAD' ? outgoing.end() : pipeline(chunks(span), outgoing);
  };
  store.intercept(name, object.answer);
  return object;
}

/** Resolves when the headers are there. The connection is new, so that its buffers take little before the test reads. */
export async function begin(client: RawClient, name: string, options?: RequestOptions) {
  const { path, headers } = await client.sign('GET', name, options);
  const request = get(client.url + path, { headers, agent: false }).on('error', () => {});
  onTestFinished(() => void request.destroy());
  return (await once(request, 'response'))[0] as IncomingMessage;
}

/** Reads a made-up object to its end, checks every byte, and returns X-Cache. */
export async function finish(response: IncomingMessage, pauseMsPerMiB = 0) {
  const first = Number(/\d+/.exec(response.headers['content-range'] ?? '0')?.[0]);
  let offset = first;
  for await (const chunk of response) {
    if (!chunk.equals(bytesAt(offset, chunk.length))) throw new Error(`Wrong bytes at ${offset}`);
    if (pauseMsPerMiB && (offset % MiB) + chunk.length >= MiB) await setTimeout(pauseMsPerMiB);
    offset += chunk.length;
  }
  return response.headers['x-cache'];
}

export const download = async (...given: Parameters<typeof begin>) => finish(await begin(...given));
