import { deepStrictEqual } from 'node:assert';
import { createServer, type IncomingMessage } from 'node:http';
import { Duplex } from 'node:stream';
import { joinHeaders, requestFor } from '../../lib/http/message.ts';
import { readPlainRequest } from '../../lib/http/plain-request.ts';

const server = createServer({ maxHeaderSize: 32_768 });
server.maxHeadersCount = 0;

/** Throws unless node:http reads bytes that we take for plain in the same way, and ends that request at their end. */
export function checkVerdict(bytes: Buffer) {
  const ours = readPlainRequest(bytes, undefined);
  if (!ours) return false;
  const found: IncomingMessage[] = [];
  const others: string[] = [];
  server.removeAllListeners('request').on('request', (incoming, outgoing) => {
    found.push(incoming);
    if (!outgoing.shouldKeepAlive) others.push('close');
  });
  for (const event of ['clientError', 'checkContinue', 'checkExpectation', 'upgrade', 'connect'])
    server.removeAllListeners(event).on(event, () => others.push(event));
  const socket = new Duplex({ read() {}, write: (_, __, done) => done() });
  server.emit('connection', socket);
  socket.emit('data', bytes.subarray(0, -1));
  const early = found.length;
  socket.emit('data', bytes.subarray(-1));
  const theirs = found.map(({ method = '', url = '', rawHeaders, complete }) => [
    requestFor(method, url, joinHeaders(rawHeaders), undefined, undefined),
    complete,
  ]);
  socket.destroy();
  deepStrictEqual({ early, others, theirs }, { early: 0, others: [], theirs: [[ours, true]] });
  return true;
}

/** The entry point for a coverage-guided fuzzer. */
export async function fuzz(bytes: Buffer) {
  checkVerdict(bytes);
}
