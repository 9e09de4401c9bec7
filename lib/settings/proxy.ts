// HTTPS_PROXY, HTTP_PROXY and NO_PROXY, read as curl and Go read them.

import { BlockList, isIP } from 'node:net';
import { isLoopback } from '../net/address.ts';
import type { Settings } from './schema.ts';

export const PROXY_VARIABLES = ['HTTPS_PROXY', 'HTTP_PROXY', 'NO_PROXY'] as const;

type ProxySettings = Pick<Settings, (typeof PROXY_VARIABLES)[number]>;

export function proxyFor(endpoint: URL, settings: ProxySettings): URL | undefined {
  const isSecure = endpoint.protocol === 'https:';
  const given = isSecure ? settings.HTTPS_PROXY : settings.HTTP_PROXY;
  if (given === undefined) return undefined;
  const host = endpoint.hostname.replace(/^\[|\]$|\.$/g, '');
  const port = Number(endpoint.port || (isSecure ? 443 : 80));
  const exceptions = settings.NO_PROXY?.toLowerCase().split(/[\s,]+/) ?? [];
  const isDirect = isLoopback({ host, port }) || exceptions.some((entry) => covers(entry, host, port));
  return isDirect ? undefined : parseProxy(given);
}

/** Undefined for one that we cannot use, such as SOCKS. It may be meant for other programs, so it stops no start. */
export function parseProxy(text: string): URL | undefined {
  const url = text.includes('://') ? text : `http://${text}`;
  return /^https?:/i.test(url) && URL.canParse(url) ? new URL(url) : undefined;
}

/** An entry is `*`, a network, an address, or a domain with its subdomains. The last two may have a port. */
function covers(entry: string, host: string, port: number): boolean {
  if (entry === '*' || entry === host) return true;
  const [, network, bits] = /^(.+)\/(\d+)$/.exec(entry) ?? [];
  if (network) return isInNetwork(host, network, Number(bits));
  const [, name, onlyPort] = /^(?:\*?\.|\[)?(.+?)[\].]?(?::(\d+))?$/.exec(entry) ?? [];
  return Number(onlyPort ?? port) === port && (host === name || (!isIP(host) && host.endsWith(`.${name}`)));
}

function isInNetwork(host: string, network: string, bits: number): boolean {
  const version = isIP(host);
  if (version === 0 || version !== isIP(network) || bits > (version === 4 ? 32 : 128)) return false;
  const [list, family] = [new BlockList(), version === 4 ? ('ipv4' as const) : ('ipv6' as const)];
  list.addSubnet(network, bits, family);
  return list.check(host, family);
}
