// Measures how much CPU the main thread uses between two turns of the event loop. It needs Linux.
import { openSync, readSync } from 'node:fs';
import { type PerformanceEntry, PerformanceObserver } from 'node:perf_hooks';
import { setImmediate, setTimeout } from 'node:timers/promises';

export interface Stalls {
  /** The longest turn. */
  wholeMs: number;
  /** The longest turn, less the share of its time for which the garbage collector had paused the program. */
  lessCollectorMs: number;
}

/** Shorter turns are not recorded. The kernel updates a thread's CPU time only every few milliseconds. */
const RESOLUTION_MS = 2;

const schedstat = openSync('/proc/thread-self/schedstat', 'r');
const line = Buffer.alloc(64);

function threadCpuMs(): number {
  return Number.parseInt(line.toString('latin1', 0, readSync(schedstat, line, 0, line.length, 0)), 10) / 1e6;
}

export async function stallsDuring(work: () => Promise<unknown>): Promise<Stalls> {
  const pauses: PerformanceEntry[] = [];
  const observer = new PerformanceObserver((list) => void pauses.push(...list.getEntries()));
  observer.observe({ entryTypes: ['gc'] });
  const turns: { began: number; ended: number; cpuMs: number }[] = [];
  let isDone = false;
  const watch = async (): Promise<void> => {
    for (let [began, cpuBefore] = [performance.now(), threadCpuMs()]; !isDone; ) {
      await setImmediate();
      const [ended, cpu] = [performance.now(), threadCpuMs()];
      if (cpu - cpuBefore >= RESOLUTION_MS) turns.push({ began, ended, cpuMs: cpu - cpuBefore });
      [began, cpuBefore] = [ended, cpu];
    }
  };
  const watching = watch();
  await work().finally(() => {
    isDone = true;
  });
  await watching;
  // The collector's pauses are reported a little later.
  await setTimeout(10);
  pauses.push(...observer.takeRecords());
  observer.disconnect();

  const stalls: Stalls = { wholeMs: 0, lessCollectorMs: 0 };
  for (const { began, ended, cpuMs } of turns) {
    const within = pauses.filter(({ startTime }) => startTime >= began && startTime < ended);
    const share = within.reduce((sum, { duration }) => sum + duration, 0) / (ended - began);
    stalls.wholeMs = Math.max(stalls.wholeMs, cpuMs);
    stalls.lessCollectorMs = Math.max(stalls.lessCollectorMs, cpuMs * (1 - share));
  }
  return stalls;
}
