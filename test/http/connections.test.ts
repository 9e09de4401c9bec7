import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import tls from 'node:tls';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import type { HttpHandler } from '../../lib/http/message.ts';
import { collect, MiB } from '../../lib/memory/bytes.ts';
import { listen } from '../../lib/s3/server.ts';
import { writeCertificate } from '../rig/certificate.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { gate } from '../rig/store.ts';

const get = (path: string, more = '') => `GET ${path} HTTP/1.1\r\nHost: h\r\n${more}\r\n`;
const put = (path: string) => `PUT ${path} HTTP/1.1\r\nHost: h\r\nContent-Length: 2\r\n\r\nhi`;
const statusesIn = (text: string) => [...text.matchAll(/(?<!H)HTTP\/1\.1 (\d+)/g)].map(([, status]) => Number(status));

describe.each(['HTTP', 'HTTPS'])('over %s', (scheme) => {
  async function serving(maxRequests = 10) {
    const files = scheme === 'HTTPS' ? writeCertificate(temporaryFolder()).env : undefined;
    const certificate = files && { cert: readFileSync(files.TLS_CERT_FILE), key: readFileSync(files.TLS_KEY_FILE) };
    const gone = gate();
    const handler: HttpHandler = async ({ path, body, signal }) => {
      if (body) await collect(body, Infinity, Error);
      const untilGone = () => new Promise<void>((resolve) => signal?.onCancel(resolve)).then(gone.open);
      if (path === '/slow') await setTimeout(150);
      if (path === '/never') await untilGone();
      if (path === '/stalls')
        return { status: 200, headers: {}, body: (write) => write(Buffer.from('!')).then(untilGone) };
      const answer = Buffer.alloc(path === '/large' ? 8 * MiB : 1, '!');
      return { status: 200, headers: { 'content-length': String(answer.length) }, body: answer };
    };
    const address = { host: '127.0.0.1', port: 0 };
    const server = await listen(handler, { address, tls: certificate, maxRequests, healthPaths: ['/health'] });
    onTestFinished(() => server.close());

    /** After one request, the next can go around node:http. */
    async function open(isUsed = false) {
      const socket: Socket = certificate
        ? tls.connect({ ...server.address, ca: certificate.cert, checkServerIdentity: () => undefined })
        : connect(server.address);
      await once(socket, certificate ? 'secureConnect' : 'connect');
      if (isUsed) await Promise.all([once(socket, 'data'), socket.write(get('/'))]);
      let received = '';
      socket
        .on('error', () => {})
        .on('data', (chunk) => {
          received += chunk;
        });
      return { socket, closed: new Promise<string>((resolve) => socket.once('close', () => resolve(received))) };
    }
    return { open, gone };
  }

  test.each(['nonsense\r\n\r\n', 'PUT / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n'])(
    'a slow PUT is answered before the malformed request that follows it: %j',
    async (malformed) => {
      const { socket, closed } = await (await serving()).open();
      socket.write(put('/slow') + malformed);
      expect(statusesIn(await closed)).toEqual([200, 400]);
    },
  );

  test('a client that half-closes gets every answer', async () => {
    const { open } = await serving();
    const conversations = [[get('/slow')], [put('/slow')], [get('/large')], [get('/slow'), put('/'), get('/slow')]];
    const converse = async (requests: string[], isUsed: boolean) => {
      const { socket, closed } = await open(isUsed);
      socket.end(requests.join(''));
      const text = await closed;
      expect([text.slice(0, 12), statusesIn(text)]).toEqual(['HTTP/1.1 200', requests.map(() => 200)]);
      expect(text.replace(/HTTP.*?\r\n\r\n/gs, '').length).toBe(
        requests[0] === get('/large') ? 8 * MiB : requests.length,
      );
    };
    await Promise.all(conversations.flatMap((requests) => [converse(requests, false), converse(requests, true)]));
  });

  test.each([false, true])('a client that has gone is told from one that half-closes (used: %s)', async (isUsed) => {
    const { open, gone } = await serving();
    const { socket } = await open(isUsed);
    socket.write(get('/never'), () => socket.destroy());
    await gone.opened;
  });

  test('so is one that leaves while its answer stalls', async () => {
    const { open, gone } = await serving();
    const { socket } = await open();
    socket.once('data', () => socket.destroy()).write(get('/stalls'));
    await gone.opened;
  });

  test('two Host headers are refused', async () => {
    const { open } = await serving();
    for (const target of ['/', 'http://h/']) {
      const { socket, closed } = await open(true);
      socket.end(get(target, 'host: h\r\n'));
      expect(statusesIn(await closed)).toEqual([400]);
    }
  });

  test('a connection past the limit gets one answer, which is 200 only for a health check', async () => {
    const { open } = await serving(1);
    const ask = async (path: string) => {
      const { socket, closed } = await open();
      socket.end(get(path));
      return statusesIn(await closed);
    };
    const admitted = [await open(true), await open(true), await open(true), await open(true)];
    expect([await ask('/'), await ask('/health')]).toEqual([[503], [200]]);
    admitted[0]?.socket.destroy();
    await vi.waitFor(async () => expect(await ask('/')).toEqual([200]), 10_000);
  });
});
