import { type Address, formatAddress, isWildcard } from '../../lib/net/address.ts';

const METADATA_TIMEOUT_MS = 5000;

/** A node's name in the roster: the one it was given, the address it listens on, or on ECS that of its task. */
export async function advertisedAddress(
  listening: Address,
  given: Address | undefined,
  ecsMetadataUrl: string | undefined,
): Promise<string> {
  if (given || !isWildcard(listening) || !ecsMetadataUrl) return formatAddress(given ?? listening);
  const response = await fetch(ecsMetadataUrl, { signal: AbortSignal.timeout(METADATA_TIMEOUT_MS) });
  const container = (await response.json()) as { Networks?: { IPv4Addresses?: string[] }[] };
  const host = container.Networks?.[0]?.IPv4Addresses?.[0];
  if (!host) throw new Error("ECS did not tell this task's address. Set FLEET_ADVERTISE_ADDR.");
  return formatAddress({ host, port: listening.port });
}
