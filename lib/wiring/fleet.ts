import type { Tokens } from '../fleet/grpc/contract.ts';
import { GrpcPeers } from '../fleet/grpc/grpc-peers.ts';
import { FleetView, fixedSource } from '../fleet/view.ts';
import type { Settings } from '../settings/settings.ts';
import type { Instruments } from '../telemetry/instruments.ts';
import { openRoster } from './roster.ts';

export interface FleetConnection {
  view: FleetView;
  peers: GrpcPeers;
}

/** The fleet that FLEET_ROSTER or FLEET_NODES names. Nothing is sent until the view is first used. */
export function connectFleet(
  settings: Settings,
  context: Instruments,
  tokens: Tokens = () => settings.FLEET_TOKEN ?? [],
): FleetConnection {
  const peers = new GrpcPeers(tokens, context.log);
  const roster = openRoster(settings, context.log);
  const source = roster ?? fixedSource(settings.FLEET_NODES ?? [], settings.FLEET_LEASE_SECONDS * 1000);
  return { view: new FleetView(source, peers, context), peers };
}
