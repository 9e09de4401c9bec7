import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { MiB } from './bytes.ts';
import { RUNTIME_BYTES, residentBytes } from './memory-plan.ts';

/** How much garbage may gather between two full collections. */
const SLACK_BYTES = 48 * MiB;
const MIN_GROWTH_PERCENT = 15;
const INTERVAL_MS = 1000;
/** A fast store fills this much in one check. A collection that could free less is not worth its pause. */
const STEP_BYTES = 16 * MiB;
const CHECK_MS = 20;
/** Forced collections take at most a third of the time. */
const REST_PER_PAUSE = 2;

/**
 * V8 lets a heap grow by a factor of its own choosing, and counts buffers against that. For a cache this is wrong at both
 * ends: a small heap that passes large bodies on is collected ten times a second, and a large one, full of small
 * objects, may take four times its size. So a server gives it a fixed amount of slack instead.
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
 * V8 frees the buffers of evicted blocks only after 64 MiB or more of them have gathered. That is cheapest, but a process
 * that is close to all it may take with this budget cannot afford it, and collects sooner.
 */
export function collectNearLimit(cacheBytes: number): void {
  setFlagsFromString('--expose-gc');
  const collect: () => void = runInNewContext('gc');
  const ceiling = residentBytes(cacheBytes) - RUNTIME_BYTES - 2 * STEP_BYTES;
  let [lowest, restUntil] = [0, 0];
  const check = (): void => {
    const { used_heap_size, external_memory } = getHeapStatistics();
    const [used, began] = [used_heap_size + external_memory, performance.now()];
    lowest = Math.min(lowest, used);
    if (used < ceiling || used < lowest + STEP_BYTES || began < restUntil) return;
    collect();
    lowest = used;
    restUntil = began + (performance.now() - began) * (1 + REST_PER_PAUSE);
  };
  setInterval(check, CHECK_MS).unref();
}
