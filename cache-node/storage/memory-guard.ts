import { every } from '../../lib/async/clock.ts';
import type { Context } from '../../lib/wiring/context.ts';
import type { Memory } from './memory.ts';

export interface MemoryGauge {
  /** The container's memory limit. If there is none, zero or a huge number. */
  limit(): number;
  resident(): number;
}

const PROCESS: MemoryGauge = {
  limit: (): number => process.constrainedMemory() ?? 0,
  resident: process.memoryUsage.rss,
};

/** Long enough for the entries that one step evicted to be garbage collected before the next check. */
const INTERVAL_MS = 2000;
const SHRINK_ABOVE = 0.9;
const GROW_BELOW = 0.75;
const STEP = 0.1;

/** Shrinks the cache when the process nears its container's limit, where it would be killed, and lets it grow back. */
export function guardMemory(
  memory: Memory,
  budget: () => number,
  context: Pick<Context, 'clock' | 'log' | 'metrics'>,
  gauge = PROCESS,
): () => void {
  let maxBytes = budget();
  let allowed = maxBytes;
  return every(context.clock, INTERVAL_MS, () => {
    if (maxBytes !== budget()) allowed = maxBytes = budget();
    const used = gauge.resident() / (gauge.limit() || Infinity);
    const before = allowed;
    // The allocator may keep what we free, so there is a floor: below it, shrinking would only cost hits.
    const floor = Math.min(maxBytes, gauge.limit()) * 2 * STEP;
    if (used > SHRINK_ABOVE) allowed = Math.max(floor, Math.min(allowed, memory.sizeBytes) * (1 - STEP));
    else if (used < GROW_BELOW) allowed = Math.min(maxBytes, allowed * (1 + STEP));
    if (allowed === before) return;
    memory.resize(Math.floor(allowed));
    if (allowed > before) return;
    context.metrics.vitals.count('memory.short');
    context.log.warn({ maxBytes: Math.floor(allowed) }, 'Memory is short, so the cache shrinks');
  });
}
