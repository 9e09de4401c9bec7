// A node in a fleet's list is `host:port`, or `name@host:port`. A named node keeps its objects if its address changes.
import { formatAddress, parseAddress } from './address.ts';

/**
 * The entry in canonical form, or undefined if it is invalid. A name has no colon, so it never looks like an address.
 */
export function parseEntry(text: string): string | undefined {
  const [, name = '', rest = ''] = /^([\w.-]+@)?(.*)$/.exec(text) ?? [];
  const address = parseAddress(rest);
  return address && `${name.toLowerCase()}${formatAddress(address)}`;
}

/** What decides which objects a node owns: its name, or its address if it has none. */
export function identityOf(entry: string): string {
  return entry.split('@', 1)[0] as string;
}

export function addressOf(entry: string): string {
  return entry.slice(entry.indexOf('@') + 1);
}

/** The list's entry for the node at this address, or the address itself if there is none. */
export function entryAt(address: string, entries: readonly string[] = []): string {
  return entries.find((entry) => addressOf(entry) === address) ?? address;
}
