import { formatBytes } from '../format.ts';
import type { Client } from './client.ts';
import { countFaults } from './disks.ts';
import { fetchStats, type StatsReport } from './stats.ts';

type Totals = StatsReport['total'] | undefined;

/** The fleet's figures only make an explanation better, so it is no failure if they cannot be had. */
export async function fetchTotals(cache: Client): Promise<Totals> {
  return (await fetchStats(cache, 0).catch(() => undefined))?.total;
}

/** Why something has not stayed, when `bytes` were loaded between these two looks at the fleet. */
export function explainLoss(bytes: number, before: Totals, after: Totals): string {
  const isLimited = (after?.evictionLimits.rule ?? 0) > (before?.evictionLimits.rule ?? 0);
  const room = explainRoom(bytes, before, after);
  return isLimited ? `${room}, or the maxBytes of its rule is too low` : room;
}

function explainRoom(bytes: number, before: Totals, after: Totals): string {
  if (!after?.disk) return 'there is no room for it within CACHE_MAX_SIZE_BYTES or CACHE_MAX_ENTRIES';
  const { disk, maxSizeBytes } = after;
  if (bytes <= disk.maxSizeBytes && countFaults(disk) > countFaults(before?.disk))
    return 'it would fit, but a disk failed or fell behind. See "s3-cache stats", or lower --concurrency';
  const room = `${formatBytes(maxSizeBytes)} of memory and ${formatBytes(disk.maxSizeBytes)} of disk`;
  return `there is no room for it within CACHE_MAX_SIZE_BYTES, CACHE_DISK_SIZE_BYTES or CACHE_MAX_ENTRIES (${room})`;
}
