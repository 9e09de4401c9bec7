import type * as ecs from 'aws-cdk-lib/aws-ecs';
import { Construct } from 'constructs';
import { MiB } from '../lib/memory/bytes.ts';
import { budgetWithin } from '../lib/memory/plan.ts';
import { ADMIN_PORT, type Containers } from './containers.ts';
import { GRPC_PORT } from './network.ts';
import type { Workloads } from './workloads.ts';

/** A full node stays below this share of its task. At 90% it would begin to shrink its cache. */
const RESIDENT_SHARE = 0.85;
/** Heads are on V8's heap. This is room for about two million, and bounds the pauses to collect them. */
const MAX_HEAP_MIB = 6144;

/** The settings that follow from a task's memory. */
export function nodeSizing(memoryMiB: number): Record<string, string> {
  return {
    CACHE_MAX_SIZE_BYTES: String(budgetWithin(memoryMiB * MiB * RESIDENT_SHARE)),
    NODE_OPTIONS: `--max-old-space-size=${Math.min(memoryMiB, MAX_HEAP_MIB)}`,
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
      diskGiB: options.nodeDiskGiB,
      port: GRPC_PORT,
      securityGroups: [network.nodes],
      environment: {
        ...nodeSizing(options.nodeMemoryMiB),
        FLEET_LISTEN_ADDR: `0.0.0.0:${GRPC_PORT}`,
        ADMIN_ADDR: `127.0.0.1:${ADMIN_PORT}`,
      },
      minTasks: options.minNodes,
      maxTasks: options.maxNodes,
      handsOver: true,
    });
  }
}
