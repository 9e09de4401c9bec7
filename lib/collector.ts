import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { MiB } from './bytes.ts';

/** How much garbage may gather between two full collections. */
const SLACK_BYTES = 48 * MiB;
const MIN_GROWTH_PERCENT = 15;
const INTERVAL_MS = 1000;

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
