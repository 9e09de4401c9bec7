import { once } from 'node:events';
import { type AddressInfo, BlockList, createServer, isIP, type ListenOptions } from 'node:net';

export interface Address {
  host: string;
  port: number;
  /** It was given with no host, so a server listens on IPv6 as well, if the machine has that. */
  isEverywhere?: true;
}

/** Reads `host:port`, `[::1]:port`, or `:port` for every interface. */
export function parseAddress(text: string): Address | undefined {
  const [, bracketed, plain, port] = /^(?:\[([0-9a-f:.]+)\]|([\w.-]*)):(\d{1,5})$/i.exec(text) ?? [];
  if (port === undefined || Number(port) > 65535) return undefined;
  const host = (bracketed ?? plain)?.toLowerCase();
  return host ? { host, port: Number(port) } : { host: '0.0.0.0', port: Number(port), isEverywhere: true };
}

export function listenOptions({ host, port, isEverywhere }: Address): ListenOptions {
  return isEverywhere ? { port } : { host, port };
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
