import type { HandoverStats, NodeStats } from '../../lib/fleet/peer.ts';
import { addCounts } from '../../lib/fleet/tally.ts';
import { formatBytes, formatCount, formatQuantity } from '../format.ts';

export function sumHandovers(nodes: readonly Pick<NodeStats, 'handover'>[]): HandoverStats {
  const sums = { toSend: 0, toReceive: 0, sentBytes: 0, receivedBytes: 0, receivedObjects: 0, unconfirmedObjects: 0 };
  for (const { handover } of nodes) addCounts(sums, { ...handover });
  return sums;
}

/** It goes by what nodes receive, since one that is stopping has left the list already. */
export function describeHandovers({
  toReceive,
  receivedBytes,
  receivedObjects,
  unconfirmedObjects,
}: HandoverStats): string[] {
  const lines: string[] = [];
  if (toReceive > 0) lines.push(`A handover is under way. Entries still to come: ${formatCount(toReceive)}.`);
  if (receivedBytes + receivedObjects > 0) {
    const saved = `${formatBytes(receivedBytes)} and ${formatQuantity(receivedObjects, 'object')}`;
    const checked = unconfirmedObjects > 0 ? `, of which ${formatCount(unconfirmedObjects)} cost a HEAD` : '';
    lines.push(`Taken over from other nodes, and so not fetched again: ${saved}${checked}.`);
  }
  return lines.length > 0 ? ['', ...lines] : [];
}
