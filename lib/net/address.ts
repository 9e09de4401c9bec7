import { once } from 'node:events';
import { type AddressInfo, BlockList, createServer, isIP } from 'node:net';

export interface Address {
  host: string;
  port: number;
}

/** Reads `host:port`, `[::1]:port`, or `:port` for every interface. */
export function parseAddress(text: string): Address | undefined {
  const [, bracketed, plain, port] = /^(?:\[([0-9a-f:.]+)\]|([\w.-]*)):(\d{1,5})$/i.exec(text) ?? [];
  if (port === undefined || Number(port) > 65535) return undefined;
  return { host: (bracketed ?? (plain || '0.0.0.0')).toLowerCase(), port: Number(port) };
}

export function formatAddress({ host, port }: Address): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

export function isLoopback({ host }: Address): boolean {
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return host === 'localhost' || (isIP(host) !== 0 && loopback.check(host, isIP(host) === 6 ? 'ipv6' : 'ipv4'));
}

export function isWildcard({ host }: Address): boolean {
  return host === '0.0.0.0' || host === '::';
}

/** A loopback port that was free a moment ago. Calls that are made together get different ones. */
export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}
