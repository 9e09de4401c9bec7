import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { MiB } from '../../lib/memory/bytes.ts';
import { diskBufferBytes, RUNTIME_BYTES, residentBytes } from '../../lib/memory/plan.ts';

/** How much garbage may gather between two full collections. */
const SLACK_BYTES = 48 * MiB;
const MIN_GROWTH_PERCENT = 15;
const INTERVAL_MS = 1000;
/** A fast store can deliver this much between two checks. A collection that could free less is not worth its pause. */
const STEP_BYTES = 16 * MiB;
const CHECK_MS = 20;
/** Forced collections take at most a third of the time. */
const REST_PER_PAUSE = 2;

/**
 * V8 lets a heap grow by a factor of its own choosing, and counts buffers against that. This suits a cache badly: a
 * small heap that relays large bodies is collected ten times a second, and a large heap of small objects may grow to
 * four times its size. So this gives the heap a fixed amount of slack instead.
 */
export function paceCollector(): void {
  const pace = (): void => {
    const percent = Math.round((100 * SLACK_BYTES) / getHeapStatistics().used_heap_size);
    setFlagsFromString(`--heap-growing-percent=${Math.max(MIN_GROWTH_PERCENT, percent)}`);
  };
  pace();
  setInterval(pace, INTERVAL_MS).unref();
  // Little survives a scavenge here, so waking threads for it costs more than they save.
  setFlagsFromString('--no-parallel-scavenge');
}

/**
 * V8 frees the buffers of evicted blocks only after 64 MiB or more have piled up. That is cheapest, but a process near
 * its planned memory limit cannot afford it, so this forces a collection sooner.
 */
export function collectNearLimit(budget: () => number, hasDisk: boolean): void {
  setFlagsFromString('--expose-gc');
  const collect: () => void = runInNewContext('gc');
  const ceilingFor = (cacheBytes: number): number =>
    residentBytes(cacheBytes) - RUNTIME_BYTES - 2 * STEP_BYTES - (hasDisk ? diskBufferBytes(cacheBytes) : 0);
  let [lowest, restUntil] = [0, 0];
  const check = (): void => {
    const { used_heap_size, external_memory } = getHeapStatistics();
    const [used, began] = [used_heap_size + external_memory, performance.now()];
    lowest = Math.min(lowest, used);
    if (used < ceilingFor(budget()) || used < lowest + STEP_BYTES || began < restUntil) return;
    collect();
    lowest = used;
    restUntil = began + (performance.now() - began) * (1 + REST_PER_PAUSE);
  };
  setInterval(check, CHECK_MS).unref();
}
