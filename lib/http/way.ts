// How requests reach a server: directly, or through a proxy.

import http from 'node:http';
import https from 'node:https';
import type { Socket, TcpNetConnectOpts } from 'node:net';
import { unescape as percentDecode } from 'node:querystring';
import { urlToHttpOptions } from 'node:url';
import { connectToAny, type Patience } from '../net/connect.ts';
import type { Headers } from './message.ts';

export interface Way {
  transport: typeof http | typeof https;
  /** For the endpoint, or for another host with its scheme and port. */
  to(server: URL): Hop;
  /** Its requests must have a `patience` among their options. */
  createAgent(options: http.AgentOptions): http.Agent;
}

interface Hop {
  address: Pick<http.RequestOptions, 'hostname' | 'port'>;
  /** What goes before a request's path. `headers` are added to its own. */
  pathPrefix: string;
  headers: Headers;
}

/** A request's options, as its agent gets them. */
type Destination = TcpNetConnectOpts & { patience: Patience };

const TUNNEL_PATIENCE_MS = 10_000;

/**
 * A proxy gets an HTTP request in full. For HTTPS it only opens a tunnel, so we still check the server's certificate.
 */
export function wayTo(endpoint: URL, proxy: URL | undefined): Way {
  if (!proxy) return wayOver(endpoint, connectDirectly);
  // Unlike decodeURIComponent, it leaves a `%` as it is where people have not encoded their password.
  const auth = proxy.username && percentDecode(`${proxy.username}:${proxy.password}`);
  const headers: Headers = auth ? { 'proxy-authorization': `Basic ${Buffer.from(auth).toString('base64')}` } : {};
  const toProxy = wayOver(proxy, connectDirectly);
  const hop = { ...toProxy.to(new URL(proxy.origin)), headers };
  if (endpoint.protocol === 'http:') return { ...toProxy, to: (server) => ({ ...hop, pathPrefix: server.origin }) };
  return wayOver(endpoint, (destination) => tunnel(destination, toProxy, hop));
}

function wayOver({ protocol }: URL, connect: (destination: Destination) => Promise<Socket>): Way {
  const transport = protocol === 'https:' ? https : http;
  return {
    transport,
    to(server): Hop {
      const { hostname, port } = urlToHttpOptions(server);
      return { address: { hostname, port }, pathPrefix: '', headers: {} };
    },
    createAgent(options): http.Agent {
      const agent = new transport.Agent(options);
      const startTls = agent.createConnection.bind(agent) as (options: object) => Socket;
      const open = async (destination: Destination): Promise<Socket> => {
        const socket = await connect(destination);
        const ready = transport === https ? startTls({ ...destination, socket: socket.setTimeout(0) }) : socket;
        return ready.setTimeout(destination.timeout ?? 0);
      };
      agent.createConnection = (destination, done): undefined =>
        void open(destination as Destination).then((socket) => done?.(null, socket), done as (error: Error) => void);
      return agent;
    },
  };
}

function connectDirectly(destination: Destination): Promise<Socket> {
  return connectToAny(destination, destination.patience);
}

/** Unlike the usual libraries, it reports the proxy's refusal as a failure to connect, and not as the server's answer. */
function tunnel({ host = '', port }: Destination, proxy: Way, { address, headers }: Hop): Promise<Socket> {
  const path = `${host.includes(':') ? `[${host}]` : host}:${port}`;
  const options = {
    ...address,
    method: 'CONNECT',
    path,
    headers: { ...headers, host: path },
    servername: address.hostname?.match(/^[^:]*[a-z][^:]*$/)?.[0] ?? '',
    agent: proxy.createAgent({}),
    timeout: TUNNEL_PATIENCE_MS,
    patience: { timeoutMs: TUNNEL_PATIENCE_MS },
  };
  return new Promise((resolve, reject) => {
    const request = proxy.transport.request(options);
    request.once('timeout', () => request.destroy(new Error('The proxy was silent')));
    request.once('error', (cause) => reject(new Error('The proxy could not be used', { cause })));
    request.once('connect', ({ statusCode }, socket) => {
      if (statusCode === 200) return resolve(socket);
      socket.destroy();
      reject(new Error(`The proxy answered ${statusCode}`));
    });
    request.end();
  });
}
