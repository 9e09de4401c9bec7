import type { Clock } from '../../async/clock.ts';
import { type CopyReads, GRANT_SLOTS, type Grant, type GrantTerms, type Recall } from '../grants.ts';

const RENEWALS_PER_TERM = 3;
/** When a node without a lease is asked again. */
const RETRY_MS = 100;
/** The owner hears of reads this often, or sooner if this many objects have been read. */
const REPORT = { everyMs: 1000, maxObjects: 4096 };

export interface GrantStream {
  /** Resolves to the length of the term, or to undefined if the node is of a release that grants none. */
  renew(): Promise<number | undefined>;
  report(reads: CopyReads[]): void;
}

/** The grants that have come over one stream. They end with it. */
export class HeldGrants {
  private termEndsAt = -Infinity;
  private renewAt = -Infinity;
  private isClosed = false;
  /** Recalls are counted as they arrive. One applies to every grant that was asked for before it. */
  private recalls = 0;
  private allRecalledBy = 0;
  private readonly recalledBy = new Uint32Array(GRANT_SLOTS);
  private unreported: HeldGrant[] = [];
  private stopReportTimer: (() => void) | undefined;

  constructor(
    private readonly stream: GrantStream,
    private readonly clock: Clock,
  ) {}

  /** Call just before asking for a grant. The returned function takes the node's answer. */
  expect(key: string): (terms: GrantTerms) => Grant {
    const [askedAt, { recalls }] = [this.clock.now(), this];
    if (askedAt >= this.renewAt) this.renew(askedAt);
    return ({ slot, ms }) => new HeldGrant(this, key, slot % GRANT_SLOTS, recalls, askedAt + ms);
  }

  use(grant: HeldGrant): boolean {
    const now = this.clock.now();
    if (now >= this.renewAt) this.renew(now);
    if (now >= this.termEndsAt || now >= grant.endsAt || this.isRecalled(grant)) return false;
    if (grant.reads++ > 0) return true;
    if (this.unreported.push(grant) >= REPORT.maxObjects) this.report();
    else this.stopReportTimer ??= this.clock.after(REPORT.everyMs, () => this.report());
    return true;
  }

  recall({ slots, all }: Recall): void {
    this.recalls++;
    if (all) this.allRecalledBy = this.recalls;
    for (const slot of slots) this.recalledBy[slot % GRANT_SLOTS] = this.recalls;
  }

  report(): void {
    this.stopReportTimer?.();
    this.stopReportTimer = undefined;
    if (this.unreported.length === 0) return;
    this.stream.report(this.unreported.map(({ key, reads }) => ({ key, reads })));
    for (const grant of this.unreported.splice(0)) grant.reads = 0;
  }

  close(): void {
    [this.isClosed, this.termEndsAt, this.renewAt, this.unreported] = [true, -Infinity, Infinity, []];
    this.stopReportTimer?.();
  }

  private isRecalled({ slot, recallsBefore }: HeldGrant): boolean {
    return this.allRecalledBy > recallsBefore || (this.recalledBy[slot] as number) > recallsBefore;
  }

  /** A term counts from now, so however long the answer takes, it ends before the node thinks so. */
  private renew(askedAt: number): void {
    this.renewAt = Infinity;
    const renewed = (ms: number | undefined): void => {
      if (ms === undefined || this.isClosed) return;
      this.termEndsAt = askedAt + ms;
      this.renewAt = askedAt + (ms / RENEWALS_PER_TERM || RETRY_MS);
    };
    this.stream.renew().then(renewed, () => renewed(0));
  }
}

class HeldGrant implements Grant {
  /** Those that the owner has not heard of. */
  reads = 0;

  constructor(
    private readonly held: HeldGrants,
    readonly key: string,
    readonly slot: number,
    readonly recallsBefore: number,
    readonly endsAt: number,
  ) {}

  use(): boolean {
    return this.held.use(this);
  }
}
