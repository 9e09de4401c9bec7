import { Duration } from 'aws-cdk-lib';
import { type IMetric, MathExpression, Metric } from 'aws-cdk-lib/aws-cloudwatch';
import { CLOUDWATCH_NAMESPACE, type Definition, METRICS, type MetricName } from '../lib/telemetry/definitions.ts';

/** Every process writes its gauges once a minute, so the sum over this period is the whole fleet's level. */
export const PERIOD = Duration.minutes(1);

interface Choice {
  /** A value of the metric's own dimension. Without it, the total. */
  where?: string;
  statistic?: string;
}

/** The cache's own metrics of one deployment. */
export class CacheMetrics {
  private readonly service: string;

  constructor(service: string) {
    this.service = service;
  }

  get(metricName: MetricName, label: string, { where, statistic = 'Sum' }: Choice = {}): Metric {
    const { label: dimension }: Definition = METRICS[metricName];
    const dimensionsMap = { service: this.service, ...(dimension && where && { [dimension]: where }) };
    return new Metric({ namespace: CLOUDWATCH_NAMESPACE, metricName, dimensionsMap, statistic, label, period: PERIOD });
  }

  /** In percent. A period with fewer than `minReads` hits and misses has no value. */
  hitRatio(minReads = 1, period = PERIOD): MathExpression {
    const reads = 'FILL(hits, 0) + FILL(misses, 0)';
    return new MathExpression({
      expression: `IF(${reads} >= ${minReads}, 100 * FILL(hits, 0) / (${reads}))`,
      usingMetrics: {
        hits: this.get('cache.hit', 'Hits').with({ period }),
        misses: this.get('cache.miss', 'Misses').with({ period }),
      },
      label: 'Hit ratio (%)',
      period,
    });
  }

  /** Reads that went to the store because no node could take them. */
  fleetBypasses(): MathExpression {
    const reasons = ['unreachable', 'no-lease'].map((where) => this.get('cache.bypass', where, { where }));
    return sumOf('Fleet out of reach', 'bypass', reasons);
  }
}

/** Counters have no value in a minute in which nothing happened. `id` must be unique within a graph. */
export function sumOf(label: string, id: string, metrics: readonly IMetric[]): MathExpression {
  const usingMetrics = Object.fromEntries(metrics.map((metric, i) => [`${id}${i}`, metric]));
  const terms = Object.keys(usingMetrics).map((name) => `FILL(${name}, 0)`);
  return new MathExpression({ expression: terms.join(' + '), usingMetrics, label, period: PERIOD });
}
