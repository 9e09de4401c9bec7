import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { posix } from 'node:path';

const CGROUPS = '/sys/fs/cgroup';

/**
 * The whole cores that this process may keep busy. Node 20 knows which cores it may run on, but not the quota by which
 * Docker's --cpus, a Kubernetes limit and systemd's CPUQuota work.
 */
export function usableCores(read = readOrEmpty, cores = availableParallelism()): number {
  const quotas = [`${read(`${CGROUPS}/cpu/cpu.cfs_quota_us`)} ${read(`${CGROUPS}/cpu/cpu.cfs_period_us`)}`];
  // With version 2 of cgroups, any group above ours may have the quota.
  for (let group = /^0::(\/.*)$/m.exec(read('/proc/self/cgroup'))?.[1] ?? '/'; ; group = posix.dirname(group)) {
    quotas.push(read(posix.join(CGROUPS, group, 'cpu.max')));
    if (group === '/') break;
  }
  return Math.max(1, Math.floor(Math.min(cores, ...quotas.map(coresIn))));
}

/** A quota is a time and the period in which it may be used. No limit is written `max` or -1. */
function coresIn(quota: string): number {
  const [, time, period] = /^(\d+)\s+(\d+)/.exec(quota) ?? [];
  return Number(time) / Number(period) || Infinity;
}

function readOrEmpty(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}
