import http from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import { flattenHeaders, joinHeaders } from '../../lib/http/message.ts';
import { listen } from '../../lib/s3/server.ts';
import { MemoryS3 } from '../../sandbox/s3/memory-s3.ts';
import { sandboxHandler } from '../../sandbox/s3/server.ts';
import { closingAfter412, RawClient, uniqueName } from './client.ts';

export const STORE_KEY = {
  accessKeyId: process.env.TEST_S3_ACCESS_KEY_ID ?? 'upstream',
  secretAccessKey: process.env.TEST_S3_SECRET_ACCESS_KEY ?? 'upstream-secret',
};

/** A request on its way from the cache to the store. */
export interface Tapped {
  method: string;
  url: string;
  headers: http.IncomingHttpHeaders;
  incoming: http.IncomingMessage;
  outgoing: http.ServerResponse;
  /** Sends it on, with other headers if given, and resolves to the store's response. */
  ask(headers?: Record<string, string>): Promise<http.IncomingMessage>;
  /** Passes the store's response back, asking for it first if none is given. */
  pass(response?: http.IncomingMessage): Promise<void>;
}

export type Interceptor = (request: Tapped) => unknown;

/** Answers with an S3 error in the store's place. */
export const refuse =
  (status: number, code: string): Interceptor =>
  ({ outgoing }) =>
    outgoing.writeHead(status).end(`<Error><Code>${code}</Code></Error>`);

export const resetting: Interceptor = ({ incoming }) => incoming.socket.resetAndDestroy();

/**
 * The store of a test: the in-memory S3, or whatever TEST_S3_ENDPOINT names. The cache reaches it through a tap, which
 * records every request and lets a test delay or break them.
 */
export async function startStore({ records = true } = {}) {
  const sandbox = process.env.TEST_S3_ENDPOINT
    ? undefined
    : await listen(sandboxHandler(new MemoryS3()), { address: { host: '127.0.0.1', port: 0 } });
  const directUrl = sandbox?.url ?? (process.env.TEST_S3_ENDPOINT as string);
  const direct = new RawClient(directUrl, STORE_KEY);
  const agent = new http.Agent({ keepAlive: true, timeout: 2000 });
  const seen: Pick<Tapped, 'method' | 'url' | 'headers'>[] = [];
  const interceptors = new Map<string, Interceptor>();

  const tap = http.createServer({ maxHeaderSize: 1 << 17, requestTimeout: 0 }, async (incoming, outgoing) => {
    const { method = '', url = '', headers } = incoming;
    const ask: Tapped['ask'] = (sent = joinHeaders(incoming.rawHeaders)) =>
      new Promise((resolve, reject) => {
        const { hostname, port } = new URL(directUrl);
        const { expect: _, ...rest } = sent;
        const request = http.request(
          { agent, hostname, port, method, path: url, headers: flattenHeaders(rest) },
          resolve,
        );
        incoming.on('error', () => request.destroy()).pipe(closingAfter412(request).on('error', reject));
      });
    const pass: Tapped['pass'] = async (given) => {
      const response = given ?? (await ask());
      outgoing.writeHead(response.statusCode as number, flattenHeaders(joinHeaders(response.rawHeaders)));
      response
        .on('error', () => outgoing.destroy())
        .pipe(outgoing.on('close', () => response.complete || response.destroy()));
    };
    if (records) seen.push({ method, url, headers });
    const interceptor = [...interceptors].find(([part]) => `${method} ${url}`.includes(part))?.[1];
    try {
      await (interceptor ? interceptor({ method, url, headers, incoming, outgoing, ask, pass }) : pass());
    } catch {
      outgoing.destroy();
    }
  });
  const connections = new Set<Socket>();
  tap.on('connection', (socket) => connections.add(socket.on('close', () => connections.delete(socket))));
  await new Promise<void>((resolve) => tap.listen({ host: '127.0.0.1', port: 0, backlog: 4096 }, resolve));
  const url = `http://127.0.0.1:${(tap.address() as AddressInfo).port}`;

  return {
    isSandbox: sandbox !== undefined,
    /** Around the cache and the tap. */
    direct,
    /** From the cache to the tap. */
    connections,
    /** The settings by which the cache reaches this store. */
    env: {
      UPSTREAM_ENDPOINT: url,
      UPSTREAM_ACCESS_KEY_ID: STORE_KEY.accessKeyId,
      UPSTREAM_SECRET_ACCESS_KEY: STORE_KEY.secretAccessKey,
    },
    async createBucket({ versioned = false, name = uniqueName('test') } = {}) {
      const answers = [await direct.put(name)];
      const versioning =
        '<VersioningConfiguration xmlns="http://s3.amazonaws.com/doc/2006-03-01/"><Status>Enabled</Status></VersioningConfiguration>';
      if (versioned) answers.push(await direct.put(name, versioning, { query: { versioning: '' } }));
      if (answers.some(({ status }) => status !== 200))
        throw new Error(`No bucket: ${answers.map(({ text }) => text)}`);
      return name;
    },
    /** The requests so far whose `METHOD /path?query` contains `part`. */
    requests: (part: string) => seen.filter((request) => `${request.method} ${request.url}`.includes(part)),
    /** Takes over such requests until the returned function is called. */
    intercept(part: string, interceptor: Interceptor) {
      interceptors.set(part, interceptor);
      return () => void interceptors.delete(part);
    },
    async close() {
      tap.closeAllConnections();
      tap.close();
      agent.destroy();
      await sandbox?.close();
    },
  };
}

export type TestStore = Awaited<ReturnType<typeof startStore>>;

/** A promise that a test resolves by hand. */
export function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  return { opened, open };
}
