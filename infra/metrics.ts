import { Duration } from 'aws-cdk-lib';
import { type IMetric, MathExpression, Metric } from 'aws-cdk-lib/aws-cloudwatch';
import { CLOUDWATCH_NAMESPACE, type Definition, METRICS, type MetricName } from '../lib/telemetry/definitions.ts';
import type { Options } from './options.ts';

/** Every process writes its gauges once a minute, so the sum over this period is the whole fleet's level. */
export const PERIOD = Duration.minutes(1);

const READS = 'FILL(hits, 0) + FILL(misses, 0) + FILL(bypasses, 0)';

interface Choice {
  /** A value of the metric's own dimension. Without it, the total. */
  where?: string;
  statistic?: string;
}

/** The cache's own metrics of one deployment. */
export class CacheMetrics {
  constructor(private readonly service: string) {}

  get(metricName: MetricName, label: string, { where, statistic = 'Sum' }: Choice = {}): Metric {
    const { label: dimension }: Definition = METRICS[metricName];
    const dimensionsMap = { service: this.service, ...(dimension && where && { [dimension]: where }) };
    return new Metric({ namespace: CLOUDWATCH_NAMESPACE, metricName, dimensionsMap, statistic, label, period: PERIOD });
  }

  /** In percent of the reads, apart from bypasses for a `chosen` reason. A period with fewer than `minReads` has no value. */
  hitRatio(chosen: readonly string[], minReads = 1, period = PERIOD): MathExpression {
    const left = chosen.map(
      (where, i) => [`chosen${i}`, this.get('cache.bypass', where, { where }).with({ period })] as const,
    );
    const reads = [READS, ...left.map(([id]) => `FILL(${id}, 0)`)].join(' - ');
    return new MathExpression({
      expression: `IF(${reads} >= ${minReads}, 100 * FILL(hits, 0) / (${reads}))`,
      usingMetrics: { ...this.reads(period), ...Object.fromEntries(left) },
      // A read of a dry run is counted twice, so leaving its bypass out keeps the meaning.
      label: chosen.every((it) => it === 'dry-run') ? 'Hit ratio (%)' : 'Hits among the reads that may be cached (%)',
      period,
    });
  }

  /** `fleetBypasses` in percent of all reads. */
  fleetBypassRatio(): MathExpression {
    return new MathExpression({
      expression: `IF(lost > 0, 100 * lost / (${READS}), 0)`,
      usingMetrics: { ...this.reads(PERIOD), lost: this.fleetBypasses() },
      label: 'Reads that missed the fleet (%)',
      period: PERIOD,
    });
  }

  /** Reads that went to the store because no node could take them. */
  fleetBypasses(): MathExpression {
    const reasons = ['unreachable', 'no-lease'].map((where) => this.get('cache.bypass', where, { where }));
    return sumOf('Fleet out of reach', 'bypass', reasons);
  }

  private reads(period: Duration): Record<string, Metric> {
    return {
      hits: this.get('cache.hit', 'Hits').with({ period }),
      misses: this.get('cache.miss', 'Misses').with({ period }),
      bypasses: this.get('cache.bypass', 'Bypasses').with({ period }),
    };
  }
}

/** Counters have no value in a minute in which nothing happened. `id` must be unique within a graph. */
export function sumOf(label: string, id: string, metrics: readonly IMetric[]): MathExpression {
  const usingMetrics = Object.fromEntries(metrics.map((metric, i) => [`${id}${i}`, metric]));
  const terms = Object.keys(usingMetrics).map((name) => `FILL(${name}, 0)`);
  return new MathExpression({ expression: terms.join(' + '), usingMetrics, label, period: PERIOD });
}

/** The reasons for a bypass that the options ask for. Those reads are no failure of the cache. */
export function chosenBypasses({ dryRun, settings = {} }: Options): string[] {
  const chosen = {
    'dry-run': dryRun,
    disabled: settings.CACHE_ENABLED,
    rule: settings.CACHE_RULES,
    'too-large': settings.CACHE_MAX_OBJECT_SIZE_BYTES,
  };
  return Object.entries(chosen).flatMap(([reason, option]) => (option ? reason : []));
}
