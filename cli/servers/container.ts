import { totalmem } from 'node:os';
import { MiB } from '../../lib/memory/bytes.ts';
import { budgetWithin, FULL_IN_FLIGHT_FROM } from '../../lib/memory/plan.ts';
import { AUTO_WORKERS, MAX_WORKERS, MIN_DISK_BYTES } from '../../lib/settings/schema.ts';
import { type Role, reserveConflicts, type Settings, SettingsError } from '../../lib/settings/settings.ts';
import type { Log } from '../../lib/telemetry/log.ts';
import { usableCores } from './cores.ts';

/** The rest is for the kernel, whose socket buffers count against a container too. */
const USABLE_SHARE = 0.9;
/** What the process that only starts the workers takes. */
const PRIMARY_BYTES = 45 * MiB;
/** Node's own code, which every process counts as its own and a container counts once. */
const SHARED_BYTES = 40 * MiB;
/** Less than this is no cache, so a container that is too small for it is tried all the same. */
const MIN_BUDGET_BYTES = 8 * MiB;
/** `auto` divides the budget into parts no smaller than this, or a few large objects would fill a worker's. */
const MIN_AUTO_SHARE_BYTES = 64 * MiB;

const FITTED = ['WORKER_THREADS', 'CACHE_MAX_SIZE_BYTES', 'CACHE_LOCAL_SIZE_BYTES'] as const;

/** Turns WORKER_THREADS=auto into a worker for each core, as far as each can have a useful part of the cache. */
export function chooseWorkers(
  settings: Settings,
  cores = usableCores,
  memoryBytes = Math.min(totalmem(), process.constrainedMemory() || Infinity),
): Settings {
  if (settings.WORKER_THREADS !== AUTO_WORKERS) return settings;
  const { CACHE_MAX_SIZE_BYTES: cacheBytes, CACHE_DISK_SIZE_BYTES: diskBytes = Infinity } = settings;
  const most = Math.min(MAX_WORKERS, cores(), cacheBytes / MIN_AUTO_SHARE_BYTES, diskBytes / MIN_DISK_BYTES);
  const fits = (workers: number): boolean =>
    budgetOfEach(workers, memoryBytes) >= Math.min(FULL_IN_FLIGHT_FROM, cacheBytes / workers);
  let workers = Math.max(1, Math.floor(most));
  while (workers > 1 && !fits(workers)) workers--;
  return { ...settings, WORKER_THREADS: workers };
}

/** `fitToContainer`, which throws if the rules' reserves do not fit into what is left. */
export function fitWithReserves(settings: Settings, role: Role, log: Log): Settings {
  const fitted = fitToContainer(settings, log);
  const problems = [...reserveConflicts(fitted, role)];
  if (problems.length > 0) throw new SettingsError(problems);
  return fitted;
}

/** Lowers the budgets, and if need be the number of workers, to what the container's memory limit allows. */
export function fitToContainer(settings: Settings, log: Log, limitBytes = process.constrainedMemory()): Settings {
  if (!limitBytes) return settings;
  let workers = settings.WORKER_THREADS;
  while (workers > 1 && budgetOfEach(workers, limitBytes) < MIN_BUDGET_BYTES) workers--;
  const budget = workers * Math.max(budgetOfEach(workers, limitBytes), MIN_BUDGET_BYTES);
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

function budgetOfEach(workers: number, limitBytes: number): number {
  const usable = Math.min(limitBytes, Number.MAX_SAFE_INTEGER) * USABLE_SHARE;
  return budgetWithin((usable - SHARED_BYTES - (workers > 1 ? PRIMARY_BYTES : 0)) / workers + SHARED_BYTES);
}
