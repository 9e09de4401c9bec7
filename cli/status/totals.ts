// What the fleet has done since its start. A node's counts go with it, so this remembers what each one said last.
import type { NodeStats } from '../../lib/fleet/peer.ts';
import { addCounts } from '../../lib/fleet/tally.ts';
import { countBypasses, explainBypasses } from '../health/bypasses.ts';
import type { Report } from './report.ts';

interface Counts {
  figures: Record<string, number>;
  bypasses: Record<string, number>;
}

/** Beyond this, the nodes that were heard of longest ago are taken to be gone for good. */
const MAX_REMEMBERED = 1024;

export class RunningTotals {
  private readonly latest = new Map<string, Counts & { id: string | undefined }>();
  private readonly ofTheGone: Counts = { figures: {}, bypasses: {} };

  note(address: string, stats: NodeStats): void {
    const { hits, misses, bytesFromCache, bytesFromStore, handover, vitals } = stats;
    const before = this.latest.get(address);
    // A node of 0.2.0 has no id, and shows its restart only by counts that fall.
    const hasRestarted = before?.id !== vitals?.id || misses < (before?.figures.misses ?? 0);
    if (before && hasRestarted) add(this.ofTheGone, before);
    const handedOver = {
      handedOverBytes: handover?.receivedBytes ?? 0,
      handedOverObjects: handover?.receivedObjects ?? 0,
    };
    this.latest.delete(address);
    this.latest.set(address, {
      id: vitals?.id,
      figures: { hits, misses, bytesFromCache, bytesFromStore, ...handedOver },
      bypasses: { ...stats.bypassReasons, ...stats.bypassCauses },
    });
    for (const [oldest, counts] of this.latest) {
      if (this.latest.size <= MAX_REMEMBERED) break;
      add(this.ofTheGone, counts);
      this.latest.delete(oldest);
    }
  }

  /** A node may go with counts that nobody has asked for, so no total is put below the server's `own` part of it. */
  report(own: Counts): Pick<Report, 'totals' | 'bypasses'> {
    const sum: Counts = { figures: {}, bypasses: {} };
    for (const counts of [this.ofTheGone, ...this.latest.values()]) add(sum, counts);
    for (const part of ['figures', 'bypasses'] as const)
      for (const [name, count] of Object.entries(own[part])) sum[part][name] = Math.max(sum[part][name] ?? 0, count);
    const none = { hits: 0, misses: 0, bytesFromCache: 0, bytesFromStore: 0, handedOverBytes: 0, handedOverObjects: 0 };
    const ofBypasses = { bypasses: countBypasses(sum.bypasses), dryRunReads: sum.bypasses['dry-run'] ?? 0 };
    return { totals: { ...none, ...sum.figures, ...ofBypasses }, bypasses: explainBypasses(sum.bypasses) };
  }
}

function add(sum: Counts, { figures, bypasses }: Counts): void {
  addCounts(sum.figures, figures);
  addCounts(sum.bypasses, bypasses);
}
