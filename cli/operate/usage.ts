// Who uses the cache, as `stats` shows it.
import type { UsageFigures } from '../../lib/fleet/operations.ts';
import { TABLES, type Usage } from '../../lib/fleet/usage.ts';
import { formatBytes, formatCount, formatPercent } from '../format.ts';
import { headedTable, printable } from './terminal.ts';

const TITLES = { buckets: 'Bucket', rules: 'Rule', accessKeys: 'Access key' };
const MAX_ROWS = 20;

/** A table for each of the three, unless it is empty. A front end of an earlier release sends none. */
export function describeUsage(usage: Usage<UsageFigures> | undefined, hasDisk: boolean): string[] {
  return TABLES.flatMap((table) => {
    const rows = usage?.[table] ?? [];
    if (rows.length === 0) return [];
    const tiers = table === 'accessKeys' ? 0 : hasDisk ? 2 : 1;
    const headings = [TITLES[table], 'Reads', 'Hit ratio', 'Requests saved', 'Bytes saved', 'Memory', 'Disk'];
    const [first = [], ...rest] = [headings, ...rows.slice(0, MAX_ROWS).map(cells)].map((row) =>
      row.slice(0, 5 + tiers),
    );
    const more = rows.length > MAX_ROWS ? [`${formatCount(rows.length - MAX_ROWS)} more are in --json.`] : [];
    return ['', ...headedTable(first, rest, [0]), ...more];
  });
}

function cells(row: UsageFigures): string[] {
  return [
    printable(row.name),
    formatCount(row.reads),
    row.reads === 0 ? '-' : formatPercent(row.hits / row.reads),
    formatCount(row.hits),
    ...[row.bytesFromCache, row.memoryBytes, row.diskBytes].map(formatBytes),
  ];
}
