// What a seed chooses before its run begins: the settings, and how often each kind of fault strikes.
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import { LISTED_PREFIX } from './clients.ts';
import type { Network } from './network.ts';
import { BUCKET } from './store.ts';
import { addressOf } from './world.ts';

export const NODES = ['a', 'b', 'c', 'd'];
export const FIRST_NODES = NODES.slice(0, 3);
export const FRONT_ENDS = ['x', 'y', 'z'];

export type Plan = ReturnType<typeof drawPlan>;

export function drawPlan(network: Network) {
  const listing = { prefix: `${BUCKET}/${LISTED_PREFIX}`, listSeconds: 600 };
  const warming = { prefix: `${BUCKET}/stripes`, warmOnWrite: true };
  const cachesListings = network.chance(0.6);
  const settings: Partial<Settings> = {
    CACHE_REVALIDATE: network.chance(0.1),
    CACHE_NEGATIVE_TTL_SECONDS: network.pick([0, 600]),
    CACHE_RULES: [...(cachesListings ? [listing] : []), ...(network.chance(0.3) ? [warming] : [])],
    CACHE_BLOCK_SIZE_BYTES: network.pick([64 * KiB, 64 * KiB, 100 * KiB, MiB]),
    CACHE_LOCAL_SIZE_BYTES: network.pick([0, 512 * KiB, 128 * MiB, 128 * MiB]),
    FLEET_GRANTS: network.chance(0.85),
    UPSTREAM_HEDGE_RATIO: network.pick([0, 0.05, 0.5]),
    ...(network.chance(0.2) && { FLEET_ROSTER: undefined, FLEET_NODES: FIRST_NODES.map(addressOf) }),
  };
  // With 12 KiB, a node has memory for a few heads and no block. That is too little to revalidate them in.
  const ofNodes: Partial<Settings> = network.chance(0.4)
    ? {
        CACHE_MAX_SIZE_BYTES: settings.CACHE_REVALIDATE || network.chance(0.3) ? MiB : 12 * KiB,
        CACHE_DISK_SIZE_BYTES: network.pick([4 * MiB, 16 * MiB]),
      }
    : {};
  return {
    settings,
    ofNodes,
    cachesListings,
    reloads: cachesListings && network.chance(0.5),
    deploys: network.chance(0.5),
    isVersioned: network.chance(0.3),
    faults: {
      stalls: network.pick([0, 0.003, 0.02]),
      resets: network.pick([0, 0.002, 0.01]),
      lags: network.pick([0.05, 0.3]),
    },
    /** The share of writes that meet an accident. */
    accidents: network.pick([0.25, 0.5, 0.9]),
    /** The share of requests whose client goes away. */
    vanishing: network.pick([0, 0.03, 0.15]),
  };
}
