import type { Tally } from '../lib/fleet/peer.ts';
import type { Shares } from '../lib/fleet/shares.ts';
import { emptyRow, Ledger, type Reader, type Usage, type UsageRow } from '../lib/fleet/usage.ts';
import { splitName } from '../lib/s3/target.ts';
import type { Metrics, Sample } from '../lib/telemetry/metrics.ts';
import type { Rules } from './rules.ts';

/** The bytes of each group of entries, as `Shares` names them. */
export type Holdings = Record<'memoryBytes' | 'diskBytes', ReadonlyMap<string, number>>;

/** These also bound the labels of the metrics. */
const MAX_ROWS = { buckets: 200, rules: 200, accessKeys: 1000 };

/** A node's account of who uses it. Front ends count the reads, because only they know the access key. */
export class Accounts {
  private readonly reads = new Ledger(MAX_ROWS);

  constructor(
    private readonly rules: Rules,
    private readonly holdings: () => Holdings,
    metrics: Metrics,
  ) {
    metrics.collect(() => {
      const { buckets, rules } = this.usage;
      return [...buckets.flatMap((row) => samplesOf('bucket', row)), ...rules.flatMap((row) => samplesOf('rule', row))];
    });
  }

  get shares(): Shares {
    return this.rules.shares;
  }

  get usage(): Usage {
    const all = new Ledger(MAX_ROWS);
    all.restore(this.reads.usage);
    for (const [tier, groups] of Object.entries(this.holdings())) {
      for (const [group, bytes] of groups) {
        const { bucket } = splitName(group);
        all.add('buckets', { ...emptyRow(bucket), [tier]: bytes });
        if (group !== bucket) all.add('rules', { ...emptyRow(group), [tier]: bytes });
      }
    }
    return all.usage;
  }

  /** For a front end in this process. */
  count(tally: Tally, reader: Reader): void {
    this.reads.count(tally, reader, this.rules.shares.ruleFor(reader.name));
  }

  merge(usage: Usage): void {
    this.reads.merge(usage);
  }
}

function samplesOf(by: 'bucket' | 'rule', row: UsageRow): Sample[] {
  const series = (metric: 'reads' | 'read_bytes' | 'size_bytes', values: Record<string, number>): Sample[] =>
    Object.entries(values).map(([kind, value]) => ({
      name: `cache.${by}_${metric}`,
      label: `${row.name} ${kind}`,
      value,
    }));
  return [
    ...series('reads', { hit: row.hits, miss: row.misses, bypass: row.bypasses }),
    ...series('read_bytes', { cache: row.bytesFromCache, store: row.bytesFromStore }),
    ...series('size_bytes', { memory: row.memoryBytes, disk: row.diskBytes }),
  ];
}
