// The server, with and without its way around node:http's parser. TEST_SEED and TEST_STEPS give other and longer runs.
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Connection } from '../../lib/http/connection.ts';
import type { HttpHandler, HttpResponse } from '../../lib/http/message.ts';
import { collect, KiB } from '../../lib/memory/bytes.ts';
import { listen } from '../../lib/s3/server.ts';
import { IS_LONG } from '../rig/long.ts';
import { conversation, mutated } from './requests.ts';
import { checkVerdict } from './same-verdict.ts';

const seed = Number(process.env.TEST_SEED ?? 1);
const RUNS = Number(process.env.TEST_STEPS ?? (IS_LONG ? 250 : 100));
/** Ends whatever request is unfinished, and then the connection. */
const LAST = `${'x'.repeat(200)}\r\n\r\n\0\r\n\r\n`;

test('bytes that are taken for a plain request are the same request to node:http', () => {
  const verdicts = fc
    .sample(mutated, { seed, numRuns: 20 * RUNS })
    .map((text) => checkVerdict(Buffer.from(text, 'latin1')));
  expect(Math.min(...[true, false].map((kind) => verdicts.filter((it) => it === kind).length))).toBeGreaterThan(RUNS);
});

test('a connection gets the same requests to the handler, and the same bytes back', {
  timeout: RUNS * 200,
}, async () => {
  let seen: unknown[] = [];
  const handler: HttpHandler = ({ method, path, query, headers, body }) => {
    const entry: unknown[] = [method, path, query, headers];
    seen.push(entry);
    // An answer that is ready at once takes another way to the socket than one that is promised.
    if (!body) return seen.length % 2 === 0 ? answerTo(method, path) : Promise.resolve(answerTo(method, path));
    return collect(body, Infinity, Error)
      .catch(() => 'cut')
      .then((bytes) => entry.push(String(bytes)))
      .then(() => answerTo(method, path));
  };
  const answerTo = (method: string, path: string): HttpResponse => {
    const answer = Buffer.alloc(path === '/large' ? 40 * KiB : 10, 'a');
    const common = { date: 'today', 'x-path': path };
    if (path === '/streamed') return { status: 200, headers: common, body: (write) => write(answer) };
    const sized = { ...common, 'content-length': String(answer.length) };
    return { status: 200, headers: sized, body: method === 'HEAD' ? undefined : answer };
  };
  const server = await listen(handler, { address: { host: '127.0.0.1', port: 0 } });
  onTestFinished(() => server.close());
  const prototype = Connection.prototype as unknown as {
    receive(chunk: Buffer): void;
    parse(chunk: Buffer): void;
    takePlain(bytes: Buffer, length: number): boolean;
  };
  const { receive, takePlain } = prototype;
  let [arrived, plainRequests] = [0, 0];

  async function converse(writes: string[], onlyNode: boolean) {
    seen = [];
    const spy = vi.spyOn(prototype, 'receive').mockImplementation(function (this: Connection, chunk) {
      if (onlyNode) (this as unknown as typeof prototype).parse(chunk);
      else receive.call(this, chunk);
      arrived += chunk.length;
    });
    const plainSpy = vi.spyOn(prototype, 'takePlain').mockImplementation(function (this: Connection, bytes, length) {
      if (onlyNode || !takePlain.call(this, bytes, length)) return false;
      arrived += length;
      plainRequests++;
      return true;
    });
    const socket = connect({ ...server.address, noDelay: true }).on('error', () => {});
    let received = '';
    socket.setEncoding('latin1').on('data', (text) => {
      received += text;
    });
    const closed = new Promise((resolve) => socket.once('close', resolve));
    await once(socket, 'connect');
    for (const text of [...writes, LAST]) {
      arrived = 0;
      socket.write(text, 'latin1');
      do await setTimeout(1);
      while (arrived < text.length && !socket.destroyed);
    }
    socket.end();
    await closed;
    spy.mockRestore();
    plainSpy.mockRestore();
    return {
      seen,
      received: received.replace(/(x-amz-request-id: |<RequestId>|Date: |content-length: (?=\d{3}\r))[^\r<]+/g, '$1'),
    };
  }

  await fc.assert(
    fc.asyncProperty(conversation, async (writes) => {
      expect(await converse(writes, false)).toEqual(await converse(writes, true));
    }),
    { seed, numRuns: RUNS, endOnFailure: true, timeout: 5000 },
  );
  expect(plainRequests).toBeGreaterThan(RUNS / 2);
});
