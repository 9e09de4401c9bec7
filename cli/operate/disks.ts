// The nodes' disks, as `stats` adds them up and shows them.
import type { DiskStats, NodeStats } from '../../lib/fleet/peer.ts';
import { addCounts } from '../../lib/fleet/tally.ts';
import { formatBytes, formatCount } from '../format.ts';
import { headedTable, printable } from './terminal.ts';

type NodeRow = { address: string } & ({ disk?: DiskStats } | { error: string });

const HEADINGS = ['Node', 'Disk', 'Limit', 'Entries', 'Read', 'Written', 'Faults'];

const FAULTS: Record<string, string> = {
  damaged: 'what was read was not what had been written, and was not served',
  read: "a read failed: see the node's log",
  write: "a write failed, as on a full disk: see the node's log",
  lost: "the disk's folder or files were removed, and it started again without them",
  stalled: 'the disk did not answer in time',
  skipped: 'a write was left out, because the disk was behind',
};

/** Undefined if no node has a disk. Nodes of the first release send nothing about one. */
export function sumDisks(nodes: readonly NodeStats[]): DiskStats | undefined {
  const disks = nodes.flatMap(({ disk }) => disk ?? []);
  if (disks.length === 0) return undefined;
  const sum = (field: Exclude<keyof DiskStats, 'faults'>): number =>
    disks.reduce((total, disk) => total + disk[field], 0);
  const faults: Record<string, number> = {};
  for (const disk of disks) addCounts(faults, disk.faults);
  return {
    sizeBytes: sum('sizeBytes'),
    maxSizeBytes: sum('maxSizeBytes'),
    entries: sum('entries'),
    readBytes: sum('readBytes'),
    writtenBytes: sum('writtenBytes'),
    faults: Object.fromEntries(Object.entries(faults).filter(([, count]) => count > 0)),
  };
}

export function countFaults(disk: DiskStats | undefined): number {
  return Object.values(disk?.faults ?? {}).reduce((total, count) => total + count, 0);
}

export function explainFault(kind: string): string {
  return FAULTS[kind] ?? kind;
}

/** The lines of a table, or none if no node has a disk. */
export function describeDisks(nodes: readonly NodeRow[], total: DiskStats | undefined): string[] {
  if (!total) return [];
  const rows = nodes.map((node) => [printable(node.address), ...('error' in node ? ['?'] : cells(node.disk))]);
  if (nodes.length > 1) rows.push(['Total', ...cells(total)]);
  return ['', ...headedTable(HEADINGS, rows, [0])];
}

function cells(disk: DiskStats | undefined): string[] {
  if (!disk) return ['none'];
  return [
    formatBytes(disk.sizeBytes),
    formatBytes(disk.maxSizeBytes),
    formatCount(disk.entries),
    formatBytes(disk.readBytes),
    formatBytes(disk.writtenBytes),
    formatCount(countFaults(disk)),
  ];
}
