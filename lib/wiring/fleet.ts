import type { Tokens } from '../fleet/grpc/contract.ts';
import { FleetTls } from '../fleet/grpc/fleet-tls.ts';
import type { Dialler } from '../fleet/grpc/grpc-peer.ts';
import { GrpcPeers } from '../fleet/grpc/grpc-peers.ts';
import { type RosterFile, RosterKeeper } from '../fleet/roster-keeper.ts';
import { S3RosterFile } from '../fleet/s3-roster-file.ts';
import { FleetView, fixedSource } from '../fleet/view.ts';
import { Channel } from '../grpc/channel.ts';
import type { Role, Settings } from '../settings/settings.ts';
import { rosterAccess } from '../settings/store.ts';
import type { Instruments } from '../telemetry/instruments.ts';

/** The ways to the rest of the fleet. What is left out is as the settings say, over real connections. */
export interface FleetAccess {
  tokens?: Tokens | undefined;
  connect?: Dialler['connect'];
  rosterFile?: RosterFile;
}

export interface FleetConnection {
  view: FleetView;
  peers: GrpcPeers;
}

/** The other nodes, and with FLEET_ROSTER the roster. Nothing is sent until they are first used. */
export function reachFleet(
  settings: Settings,
  { clock, log }: Instruments,
  access: FleetAccess,
  role: Role,
): { peers: GrpcPeers; tokens: Tokens; tls: FleetTls; keeper: RosterKeeper | undefined } {
  const { FLEET_ROSTER: roster, FLEET_LEASE_SECONDS } = settings;
  const tokens = access.tokens ?? ((): string[] => settings.FLEET_TOKEN ?? []);
  const tls = new FleetTls(tokens, settings.FLEET_TLS === 'require');
  const outgoing = settings.FLEET_TLS === 'off' ? undefined : tls;
  const connect = access.connect ?? ((address: string): Channel => new Channel(address, outgoing));
  const file = roster && (access.rosterFile ?? new S3RosterFile(rosterAccess(settings, roster.bucket), roster));
  const keeper = file && new RosterKeeper(file, Math.round(FLEET_LEASE_SECONDS * 1000), log, role === 'node');
  return { peers: new GrpcPeers({ tokens, connect, clock, log }), tokens, tls, keeper };
}

/** A front end's view of the fleet that FLEET_ROSTER or FLEET_NODES names. */
export function connectFleet(settings: Settings, context: Instruments, access: FleetAccess = {}): FleetConnection {
  const { peers, keeper } = reachFleet(settings, context, access, 'front-end');
  const source = keeper ?? fixedSource(settings.FLEET_NODES ?? [], settings.FLEET_LEASE_SECONDS * 1000);
  const view = new FleetView(source, peers, context);
  peers.onEpoch = (epoch): void => void view.learn(epoch);
  return { view, peers };
}
