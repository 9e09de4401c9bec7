import { MiB } from '../../lib/memory/bytes.ts';
import { budgetWithin } from '../../lib/memory/plan.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Log } from '../../lib/telemetry/log.ts';

/** The rest is for the kernel, whose socket buffers count against a container too. */
const USABLE_SHARE = 0.9;
/** What the process that only starts the workers takes. */
const PRIMARY_BYTES = 45 * MiB;
/** Node's own code, which every process counts as its own and a container counts once. */
const SHARED_BYTES = 40 * MiB;
/** Less than this is no cache, so a container that is too small for it is tried all the same. */
const MIN_BUDGET_BYTES = 8 * MiB;

const FITTED = ['WORKER_THREADS', 'CACHE_MAX_SIZE_BYTES', 'CACHE_LOCAL_SIZE_BYTES'] as const;

/** Lowers the budgets, and if need be the number of workers, to what the container's memory limit allows. */
export function fitToContainer(settings: Settings, log: Log, limitBytes = process.constrainedMemory()): Settings {
  if (!limitBytes) return settings;
  const budgetOfEach = (workers: number): number => {
    const usable = Math.min(limitBytes, Number.MAX_SAFE_INTEGER) * USABLE_SHARE;
    return budgetWithin((usable - SHARED_BYTES - (workers > 1 ? PRIMARY_BYTES : 0)) / workers + SHARED_BYTES);
  };
  let workers = settings.WORKER_THREADS;
  while (workers > 1 && budgetOfEach(workers) < MIN_BUDGET_BYTES) workers--;
  const budget = workers * Math.max(budgetOfEach(workers), MIN_BUDGET_BYTES);
  const fitted = {
    ...settings,
    WORKER_THREADS: workers,
    CACHE_MAX_SIZE_BYTES: Math.min(settings.CACHE_MAX_SIZE_BYTES, budget),
    CACHE_LOCAL_SIZE_BYTES: Math.min(settings.CACHE_LOCAL_SIZE_BYTES, budget),
  };
  for (const setting of FITTED.filter((name) => fitted[name] < settings[name])) {
    const fields = { setting, value: fitted[setting], limitBytes };
    log[process.env[setting] ? 'warn' : 'info'](fields, "A setting was lowered to fit the container's memory limit");
  }
  return fitted;
}
