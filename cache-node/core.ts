import type { Settings } from '../lib/settings/settings.ts';
import type { Context } from '../lib/wiring/context.ts';
import { CacheNode, type Surroundings } from './node.ts';
import { guardMemory } from './storage/memory-guard.ts';

export interface Core {
  node: CacheNode;
  /** `leave` runs while the node can still answer. */
  close(leave?: () => Promise<void>): Promise<void>;
}

/** A node without gRPC, which is all that a lone `serve` needs. */
export async function startCore(settings: Settings, context: Context, surroundings: Surroundings): Promise<Core> {
  const node = new CacheNode(settings, context, surroundings);
  await node.start();
  const stopGuard = guardMemory(node.memory, () => settings.CACHE_MAX_SIZE_BYTES, context);
  return {
    node,
    async close(leave): Promise<void> {
      await node.prepareToStop();
      await leave?.();
      stopGuard();
      await node.close();
    },
  };
}
