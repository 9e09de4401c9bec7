import type * as ecs from 'aws-cdk-lib/aws-ecs';
import { Construct } from 'constructs';
import { KiB, MiB } from '../lib/bytes.ts';
import { ADMIN_PORT, type Containers } from './containers.ts';
import { GRPC_PORT } from './network.ts';
import type { Workloads } from './workloads.ts';

/** A full node stays below this share of its task. At 90% it would begin to shrink its cache. */
const RESIDENT_SHARE = 0.85;
/** A node needs up to 1.25 times its cache, and 250 MiB besides. */
const RESIDENT_PER_CACHED_BYTE = 1.25;
const BASE_MIB = 250;
/** Heads are on the JavaScript heap, so their number bounds its size and the pauses to collect it. */
const HEAD_BYTES = 1.5 * KiB;
const CACHE_BYTES_PER_ENTRY = 8 * KiB;
const MAX_ENTRIES = 2_000_000;

/** The settings that follow from a task's memory. */
export function nodeSizing(memoryMiB: number): Record<string, string> {
  const cacheBytes = Math.floor((memoryMiB * RESIDENT_SHARE - BASE_MIB) / RESIDENT_PER_CACHED_BYTE) * MiB;
  const entries = Math.min(MAX_ENTRIES, cacheBytes / CACHE_BYTES_PER_ENTRY);
  const heapMiB = BASE_MIB + Math.ceil((2 * entries * HEAD_BYTES) / MiB);
  return {
    CACHE_MAX_SIZE_BYTES: String(cacheBytes),
    CACHE_MAX_ENTRIES: String(entries),
    NODE_OPTIONS: `--max-old-space-size=${heapMiB}`,
  };
}

export class Nodes extends Construct {
  readonly service: ecs.FargateService;

  constructor(scope: Construct, id: string, { options, network }: Workloads, containers: Containers) {
    super(scope, id);
    this.service = containers.addService(this, {
      kind: 'node',
      command: 'node',
      cpu: options.nodeCpu,
      memoryMiB: options.nodeMemoryMiB,
      port: GRPC_PORT,
      securityGroups: [network.nodes],
      environment: {
        ...nodeSizing(options.nodeMemoryMiB),
        FLEET_LISTEN_ADDR: `0.0.0.0:${GRPC_PORT}`,
        ADMIN_ADDR: `127.0.0.1:${ADMIN_PORT}`,
      },
      minTasks: options.minNodes,
      maxTasks: options.maxNodes,
    });
  }
}
