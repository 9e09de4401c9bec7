import { STATUS } from '../grpc/framing.ts';
import { describeError } from '../telemetry/log.ts';
import { type NodeStats, type Peer, PeerError } from './peer.ts';

/** `refusal` is there if the node is alive, and differs from us in FLEET_TOKEN or FLEET_TLS. */
export type NodeAnswer =
  { address: string; stats: NodeStats } | { address: string; error: string; refusal?: string | undefined };

export async function askForStats(address: string, node: Peer, hottest: number): Promise<NodeAnswer> {
  try {
    return { address, stats: await node.stats(hottest) };
  } catch (error) {
    return { address, error: describeError(error), refusal: refusalIn(error) };
  }
}

/** Why a node would not talk to us. */
export function refusalIn(error: unknown): string | undefined {
  const { code, message } = Object(error instanceof PeerError ? error.cause : undefined);
  return code === STATUS.unauthenticated ? message : undefined;
}
