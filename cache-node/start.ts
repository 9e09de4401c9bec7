import type { Tokens } from '../lib/fleet/grpc/contract.ts';
import { GrpcPeers } from '../lib/fleet/grpc/grpc-peers.ts';
import { tracedNode } from '../lib/fleet/traced.ts';
import { entryAt } from '../lib/net/node-entry.ts';
import { blaming } from '../lib/settings/advice.ts';
import type { Settings } from '../lib/settings/settings.ts';
import type { Context } from '../lib/wiring/context.ts';
import { openRoster } from '../lib/wiring/roster.ts';
import { GrpcServer } from './grpc-server.ts';
import { advertisedAddress } from './membership/advertised-address.ts';
import { Membership } from './membership/membership.ts';
import { fixedOwnership, LeasedOwnership } from './membership/ownership.ts';
import { CacheNode } from './node.ts';
import { claimFolder } from './storage/disk/claim.ts';
import type { Folder } from './storage/disk/folder.ts';
import { guardMemory } from './storage/memory-guard.ts';

export interface RunningNode {
  /** Its name in the roster, or in FLEET_NODES. */
  address: string;
  node: CacheNode;
  /**
   * Whether it can serve all of its objects now. A node that cannot is still healthy: the store may be down, or the
   * node may be waiting to take objects over from another.
   */
  isReady(): boolean;
  /** Leaves the roster, and answers what was already asked. */
  close(graceMs?: number): Promise<void>;
}

export interface OpenNode extends RunningNode {
  /** Joins the roster if there is one. Keeps trying while the store is unavailable, until `close` is called. */
  join(): Promise<void>;
}

/** Starts a node on gRPC, and joins the roster if there is one. */
export async function startNode(
  settings: Settings,
  context: Context,
  tokens?: Tokens,
  folder?: Folder,
): Promise<RunningNode> {
  const node = await openNode(settings, context, tokens, folder);
  await node.join().catch(async (error: unknown) => {
    await node.close();
    throw error;
  });
  return node;
}

/** Starts a node on gRPC without joining the roster. Unless it is given a folder, it locks CACHE_DISK_DIR. */
export async function openNode(
  settings: Settings,
  context: Context,
  tokens: Tokens = () => settings.FLEET_TOKEN ?? [],
  given?: Folder,
): Promise<OpenNode> {
  const folder = given ?? (await claimFolder(settings.CACHE_DISK_DIR));
  const keeper = openRoster(settings, context.log, 'node');
  const server = new GrpcServer(tokens, context.log);
  const port = await server
    .bind(settings.FLEET_LISTEN_ADDR)
    .catch(blaming('FLEET_LISTEN_ADDR', settings.FLEET_LISTEN_ADDR));
  const listening = { ...settings.FLEET_LISTEN_ADDR, port };
  const advertised = await advertisedAddress(
    listening,
    settings.FLEET_ADVERTISE_ADDR,
    process.env.ECS_CONTAINER_METADATA_URI_V4,
  );
  const address = entryAt(advertised, settings.FLEET_NODES);

  const leased = keeper && new LeasedOwnership(address, context.clock);
  const ownership = leased ?? fixedOwnership(address, settings.FLEET_NODES);
  const peers = new GrpcPeers(tokens, context.log);
  const node = new CacheNode(settings, context, { ownership, peers, folder });
  await node.start();
  const membership = leased && new Membership(address, leased, keeper, peers, context);
  if (leased) leased.onMoved = (moved): void => node.forgetHeads(moved);
  const stopGuard = guardMemory(node.memory, settings.CACHE_MAX_SIZE_BYTES, context);
  server.serve(context.tracing ? tracedNode(node, context.tracing) : node);

  return {
    address,
    node,
    join: async (): Promise<void> => membership?.join(),
    isReady: (): boolean =>
      !leased || (leased.hasLease() && !leased.isSettling() && leased.roster?.nodes.includes(address) === true),
    async close(graceMs = 0): Promise<void> {
      await node.prepareToStop();
      await membership?.leave().catch((error: unknown) => context.log.warn({ error }, 'Could not leave the roster'));
      await server.close(graceMs);
      stopGuard();
      peers.close();
      await node.close();
    },
  };
}
