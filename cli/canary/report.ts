import { Metrics, MetricUnit } from '@aws-lambda-powertools/metrics';
import { CANARY_METRIC, type CanaryPlan } from '../../lib/deployment/canary.ts';
import { CLOUDWATCH_NAMESPACE } from '../../lib/telemetry/definitions.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import type { Outcome } from './canary.ts';

const log = createLog('info');
const LEVELS = { pass: 'info', skip: 'info', warn: 'warn', fail: 'error' } as const;
const MESSAGES = {
  pass: 'A check passed',
  skip: 'A check was skipped',
  warn: 'A check found a known limit',
  fail: 'A check failed',
};

/** Writes the log lines and the metrics of one run. */
export class Report {
  private readonly failed: string[] = [];

  constructor(private readonly plan: CanaryPlan) {}

  add({ name: check, status, detail, advice }: Outcome): void {
    log[LEVELS[status]]({ endpoint: this.plan.endpoint, check, status, detail, advice }, MESSAGES[status]);
    if (status === 'fail') this.failed.push(check);
    if (status !== 'skip') this.publish({ check }, status === 'fail' ? 1 : 0);
  }

  /** The alarms watch this last value, so a run that never ends counts as silence. Returns the checks that failed. */
  end(): string[] {
    this.publish({ endpoint: this.plan.endpoint }, this.failed.length);
    return this.failed;
  }

  private publish(dimensions: Record<string, string>, value: number): void {
    const metrics = new Metrics({
      namespace: CLOUDWATCH_NAMESPACE,
      serviceName: this.plan.service,
      defaultDimensions: dimensions,
    });
    metrics.addMetric(CANARY_METRIC, MetricUnit.Count, value).publishStoredMetrics();
  }
}
