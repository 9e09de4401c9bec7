import { tracedNode } from '../lib/fleet/traced.ts';
import { Server } from '../lib/grpc/server.ts';
import { entryAt } from '../lib/net/node-entry.ts';
import { blaming } from '../lib/settings/advice.ts';
import type { Settings } from '../lib/settings/settings.ts';
import type { Context } from '../lib/wiring/context.ts';
import { type FleetAccess, reachFleet } from '../lib/wiring/fleet.ts';
import { startCore } from './core.ts';
import { GrpcServer, type Port } from './grpc-server.ts';
import { advertisedAddress } from './membership/advertised-address.ts';
import { Membership } from './membership/membership.ts';
import { fixedOwnership, LeasedOwnership } from './membership/ownership.ts';
import type { CacheNode } from './node.ts';
import { claimFolder } from './storage/disk/claim.ts';
import type { Folder } from './storage/disk/folder.ts';

export interface RunningNode {
  /** Its name in the roster, or in FLEET_NODES. */
  address: string;
  node: CacheNode;
  /**
   * Whether it can serve all of its objects now. A node that cannot is still healthy: the store may be down, or the
   * node may be taking objects over from another.
   */
  isReady(): boolean;
  /** Call when the settings have been changed in place. */
  reload(): void;
  /** Leaves the roster. Unless `graceMs` is zero, it then hands its cache over and answers what was already asked. */
  close(graceMs?: number): Promise<void>;
}

export interface OpenNode extends RunningNode {
  /** Joins the roster if there is one. Keeps trying while the store is unavailable, until `close` is called. */
  join(): Promise<void>;
}

export interface NodeAccess extends FleetAccess {
  port?: Port;
  /** Without it, the node locks CACHE_DISK_DIR. */
  folder?: Folder | undefined;
}

/** Starts a node on gRPC, and joins the roster if there is one. */
export async function startNode(settings: Settings, context: Context, access?: NodeAccess): Promise<RunningNode> {
  const node = await openNode(settings, context, access);
  await node.join().catch(async (error: unknown) => {
    await node.close();
    throw error;
  });
  return node;
}

/** Puts a node together, and starts it on gRPC without joining the roster. */
export async function openNode(settings: Settings, context: Context, access: NodeAccess = {}): Promise<OpenNode> {
  const { peers, tokens, tls, keeper } = reachFleet(settings, context, access, 'node');
  const { port = new Server(tls), folder = await claimFolder(settings.CACHE_DISK_DIR) } = access;
  const server = new GrpcServer(port, tokens, context);
  const wanted = settings.FLEET_LISTEN_ADDR;
  const listening = { ...wanted, port: await port.listen(wanted).catch(blaming('FLEET_LISTEN_ADDR', wanted)) };
  const advertised = await advertisedAddress(
    listening,
    settings.FLEET_ADVERTISE_ADDR,
    process.env.ECS_CONTAINER_METADATA_URI_V4,
  );
  const address = entryAt(advertised, settings.FLEET_NODES);

  const leased = keeper && new LeasedOwnership(address, context.clock);
  const ownership = leased ?? fixedOwnership(address, settings.FLEET_NODES);
  const { node, close } = await startCore(settings, context, { ownership, peers, folder });
  const membership = leased && new Membership(address, leased, keeper, peers, context);
  if (leased)
    leased.onMove = (move): void => {
      node.move(move);
      if (leased.roster) server.announce(leased.roster);
    };
  // With a roster, settling covers this. And no front end can have known a port that the system has just chosen.
  if (!leased && (wanted.port !== 0 || settings.FLEET_ADVERTISE_ADDR)) node.grants.outwaitPredecessor();
  server.serve(context.tracing ? tracedNode(node, context.tracing) : node, node);
  const isTakingOver = (): boolean => Boolean(leased?.isSettling() || node.handover?.taker.isTaking);

  return {
    address,
    node,
    join: async (): Promise<void> => membership?.join(),
    reload: (): void => node.reload(),
    isReady: (): boolean =>
      !leased || (leased.hasLease() && !isTakingOver() && leased.roster?.nodes.includes(address) === true),
    close: (graceMs = 0): Promise<void> =>
      close(async () => {
        await membership?.leave().catch((error: unknown) => context.log.warn({ error }, 'Could not leave the roster'));
        if (graceMs > 0) await node.handover?.finish();
        membership?.stop();
        await server.close(graceMs);
        peers.close();
      }),
  };
}
