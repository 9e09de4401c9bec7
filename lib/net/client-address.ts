import { BlockList, isIP } from 'node:net';

/** Reads `10.0.0.0/8`, `fd00::/8` or one address. */
export function parseNetwork(text: string): { address: string; bits: number } | undefined {
  const [, address = '', given] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const most = isIP(address) === 4 ? 32 : 128;
  const bits = Number(given ?? most);
  return isIP(address) !== 0 && bits <= most ? { address, bits } : undefined;
}

/** The load balancers whose `X-Forwarded-For` is believed. */
export class TrustedProxies {
  private readonly networks = new BlockList();

  constructor(networks: readonly string[] = []) {
    for (const { address, bits } of networks.flatMap((text) => parseNetwork(text) ?? []))
      this.networks.addSubnet(address, bits, familyOf(address));
  }

  /**
   * Each proxy adds the address that it saw to the end of the header, and the client can write anything before that.
   * So this goes back from the connection's own address, and stops at the first one that is not a trusted proxy.
   */
  clientOf(remoteAddress: string, forwardedFor = ''): string {
    let client = bareAddress(remoteAddress) ?? remoteAddress;
    for (const hop of forwardedFor.split(',').reverse()) {
      const address = bareAddress(hop.trim());
      if (!address || !this.networks.check(client, familyOf(client))) break;
      client = address;
    }
    return client;
  }
}

/** Some proxies add a port, and a socket that listens on IPv6 shows `1.2.3.4` as `::ffff:1.2.3.4`. */
function bareAddress(text: string): string | undefined {
  const address = text.replace(/^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$/, '$1$2').replace(/^::ffff:(?=\d+\.)/i, '');
  return isIP(address) === 0 ? undefined : address;
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return address.includes(':') ? 'ipv6' : 'ipv4';
}
