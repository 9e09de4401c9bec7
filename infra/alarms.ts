import { Duration, Stack } from 'aws-cdk-lib';
import { Alarm, ComparisonOperator, type IMetric, TreatMissingData } from 'aws-cdk-lib/aws-cloudwatch';
import { SnsAction } from 'aws-cdk-lib/aws-cloudwatch-actions';
import type * as ecs from 'aws-cdk-lib/aws-ecs';
import * as iam from 'aws-cdk-lib/aws-iam';
import * as sns from 'aws-cdk-lib/aws-sns';
import { EmailSubscription } from 'aws-cdk-lib/aws-sns-subscriptions';
import { Construct } from 'constructs';
import { MiB } from '../lib/memory/bytes.ts';
import type { Canary } from './canary.ts';
import type { Endpoint } from './endpoint.ts';
import type { Events } from './events.ts';
import { type CacheMetrics, chosenBypasses, PERIOD, sumOf } from './metrics.ts';
import type { Options } from './options.ts';

/** What alarms and the dashboard watch. */
export interface Watched {
  options: Options;
  metrics: CacheMetrics;
  endpoints: readonly Endpoint[];
  nodes: ecs.FargateService;
  events: Events | undefined;
  canary: Canary | undefined;
}

type Rule = ({ above: number } | { below: number }) & {
  description: string;
  metric: IMetric;
  /** It fires when so many of the last so many periods breach. */
  periods: [breaching: number, of: number];
  missing?: TreatMissingData;
};

export class Alarms extends Construct {
  readonly topic: sns.ITopic;
  readonly all: readonly Alarm[];

  constructor(scope: Construct, id: string, watched: Watched) {
    super(scope, id);
    this.topic = watched.options.alarmTopic ?? this.newTopic();
    const { alarmEmail } = watched.options;
    if (alarmEmail) this.topic.addSubscription(new EmailSubscription(alarmEmail));
    const rules = {
      ...frontEndRules(watched),
      ...fleetRules(watched),
      ...eventRules(watched),
      ...canaryRules(watched),
    };
    this.all = Object.entries(rules).map(([name, rule]) => this.add(name, rule));
  }

  private newTopic(): sns.Topic {
    const topic = new sns.Topic(this, 'Topic', { enforceSSL: true });
    // Any policy replaces a topic's default one, which is what lets CloudWatch publish.
    topic.addToResourcePolicy(
      new iam.PolicyStatement({
        principals: [new iam.ServicePrincipal('cloudwatch.amazonaws.com')],
        actions: ['sns:Publish'],
        resources: [topic.topicArn],
        conditions: { StringEquals: { 'aws:SourceAccount': Stack.of(this).account } },
      }),
    );
    return topic;
  }

  private add(name: string, rule: Rule): Alarm {
    const alarm = new Alarm(this, name, {
      alarmDescription: `${rule.description} See ${name} in docs/deploy.md of s3-cache-fleet.`,
      metric: rule.metric,
      ...('above' in rule
        ? { threshold: rule.above, comparisonOperator: ComparisonOperator.GREATER_THAN_THRESHOLD }
        : { threshold: rule.below, comparisonOperator: ComparisonOperator.LESS_THAN_THRESHOLD }),
      datapointsToAlarm: rule.periods[0],
      evaluationPeriods: rule.periods[1],
      treatMissingData: rule.missing ?? TreatMissingData.NOT_BREACHING,
    });
    alarm.addAlarmAction(new SnsAction(this.topic));
    return alarm;
  }
}

function frontEndRules({ metrics, endpoints }: Watched): Record<string, Rule> {
  const throttles = endpoints.flatMap((endpoint) => endpoint.throttles);
  const [unhealthy] = endpoints.flatMap((endpoint) => endpoint.unhealthy ?? []);
  return {
    FrontEndErrors: {
      description: 'Requests to the cache are failing.',
      metric: sumOf('Front-end errors', 'error', [
        metrics.get('cache.internal_error', 'Faults'),
        metrics.get('cache.unconfirmed', 'Unconfirmed writes'),
        ...endpoints.flatMap((endpoint) => endpoint.failures ?? []),
      ]),
      above: 0,
      periods: [3, 5],
    },
    CutResponses: {
      description: 'Responses are ending before their last byte.',
      metric: metrics.get('cache.cut_response', 'Cut responses'),
      above: 0,
      // One alone may be a download whose object was overwritten.
      periods: [2, 15],
    },
    ...(unhealthy && {
      UnhealthyTasks: {
        description: 'Tasks of the private endpoint are failing their health check.',
        metric: unhealthy,
        above: 0,
        // A task that is stopped drains for a minute and ends within another, which touches three periods at most.
        periods: [5, 10],
      },
    }),
    ...(throttles.length > 0 && {
      FrontEndThrottles: {
        description: 'Lambda is turning requests away.',
        metric: sumOf('Throttles', 'throttle', throttles),
        above: 0,
        periods: [2, 5],
      },
    }),
    UpstreamErrors: {
      description: 'The store is failing, or out of reach.',
      metric: metrics.get('cache.upstream_error', 'Upstream errors'),
      above: 5,
      periods: [3, 5],
    },
    DryRunMismatch: {
      description: 'The cache would have given another answer than the store.',
      metric: metrics.get('cache.mismatch', 'Mismatches'),
      above: 0,
      periods: [1, 5],
    },
  };
}

function fleetRules({ metrics, nodes, options }: Watched): Record<string, Rule> {
  return {
    HitRatioCollapse: {
      description: 'Hardly any read is answered from memory.',
      metric: metrics.hitRatio(chosenBypasses(options), 500, Duration.minutes(5)),
      below: 20,
      periods: [3, 3],
    },
    FleetUnreachable: {
      description: 'Reads are going to the store because nodes cannot take them.',
      metric: metrics.fleetBypassRatio(),
      // After a scale-in, each Lambda that has slept asks the missing node once.
      above: 2,
      // FILL counts the latest minute as quiet until its data has arrived.
      periods: [4, 6],
    },
    TooFewNodes: {
      description: `Fewer than ${options.minNodes} nodes are in the roster.`,
      metric: metrics.get('cache.fleet_size', 'Nodes', { statistic: 'Maximum' }),
      below: options.minNodes,
      periods: [10, 10],
      // With no node left, nobody reports.
      missing: TreatMissingData.BREACHING,
    },
    NodeMemory: {
      description: 'A node is close to the memory of its task.',
      // ECS may count the active page cache, which a disk fills and the kernel can always take back.
      ...(options.nodeDiskGiB
        ? {
            metric: metrics.get('cache.node_resident_bytes', 'Resident memory', { statistic: 'Maximum' }),
            above: Math.round(0.9 * options.nodeMemoryMiB * MiB),
          }
        : { metric: nodes.metricMemoryUtilization({ statistic: 'Maximum', period: PERIOD }), above: 90 }),
      periods: [5, 5],
    },
  };
}

function eventRules({ metrics, events }: Watched): Record<string, Rule> {
  if (!events) return {};
  return {
    EventLag: {
      description: 'Writes that go around the cache take over a minute to be seen.',
      metric: metrics.get('cache.event_lag', 'Event lag', { statistic: 'Maximum' }),
      above: 60_000,
      periods: [3, 5],
    },
    EventFunctionErrors: {
      description: 'The invalidation function is crashing or timing out.',
      metric: events.failures,
      above: 0,
      periods: [3, 5],
    },
    EventBacklog: {
      description: 'Events are waiting in the queue, so changed objects may be served stale.',
      metric: events.queue.metricApproximateAgeOfOldestMessage({ period: PERIOD }),
      above: 120,
      periods: [3, 3],
    },
    DeadLetters: {
      description: 'Events were given up on, so their objects may be stale until the TTL ends.',
      metric: events.deadLetters.metricApproximateNumberOfMessagesVisible({ period: PERIOD }),
      above: 0,
      periods: [1, 1],
    },
  };
}

function canaryRules({ canary }: Watched): Record<string, Rule> {
  const rules: Record<string, Rule> = {};
  for (const [endpoint, failures] of Object.entries(canary?.failures ?? {})) {
    rules[`${endpoint}CanaryFails`] = {
      description: "A check of the canary's is failing. Its log says which, and what to change.",
      metric: failures,
      above: 0,
      // A deployment that changes the canary's access key can fail two runs.
      periods: [3, 4],
    };
    rules[`${endpoint}CanarySilent`] = {
      description: 'The canary has stopped reporting.',
      metric: failures.with({ statistic: 'SampleCount' }),
      below: 1,
      periods: [3, 3],
      missing: TreatMissingData.BREACHING,
    };
  }
  return rules;
}
