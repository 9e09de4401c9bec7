import * as cloudwatch from 'aws-cdk-lib/aws-cloudwatch';
import type { Construct } from 'constructs';
import { METRICS } from '../lib/telemetry/definitions.ts';
import type { Watched } from './alarms.ts';
import { PERIOD } from './metrics.ts';

const FULL_WIDTH = 24;

export function createDashboard(
  scope: Construct,
  watched: Watched,
  alarms: readonly cloudwatch.IAlarm[],
): cloudwatch.Dashboard {
  return new cloudwatch.Dashboard(scope, 'Dashboard', {
    // The fleet's gauges are sums over one minute. Over a longer period they would be too high.
    periodOverride: cloudwatch.PeriodOverride.INHERIT,
    widgets: [
      [heading('Is it helping?')],
      helping(watched),
      [heading('Is it healthy?')],
      [new cloudwatch.AlarmStatusWidget({ title: 'Alarms', alarms: [...alarms], width: FULL_WIDTH, height: 3 })],
      healthy(watched),
      ...(watched.options.nodeDiskGiB ? [[heading('How are the disks doing?')], disks(watched)] : []),
    ],
  });
}

function helping({ metrics, options }: Watched): cloudwatch.IWidget[] {
  const latencies = ['p50', 'p99'].flatMap((statistic) =>
    ['hit', 'miss', 'bypass'].map((where) =>
      metrics.get('cache.latency', `${where} ${statistic}`, { where, statistic }),
    ),
  );
  return [
    graph('Hit ratio (%)', [metrics.hitRatio(options.dryRun ? ['dry-run'] : [])]),
    graph('Reads a minute', [
      metrics.get('cache.hit', 'Hits'),
      metrics.get('cache.miss', 'Misses'),
      metrics.get('cache.bypass', 'Bypasses'),
    ]),
    graph('Bytes a minute', [
      metrics.get('cache.served_bytes', 'From the cache'),
      metrics.get('cache.fetched_bytes', 'From the store'),
    ]),
    graph('Time to the headers (ms, rounded up)', latencies),
    graph('Does the working set fit? Bytes', [
      metrics.get('cache.size_bytes', 'Cached'),
      ...(options.nodeDiskGiB ? [metrics.get('cache.disk_size_bytes', 'On disk')] : []),
      metrics.get('cache.estimated_unique_bytes', 'Read since the nodes started'),
    ]),
    graph('Does the working set fit? Objects', [
      metrics.get('cache.object_count', 'Cached'),
      metrics.get('cache.estimated_unique_keys', 'Read since the nodes started'),
    ]),
  ];
}

function healthy({ metrics, endpoints, nodes, events }: Watched): cloudwatch.IWidget[] {
  const busiest = { statistic: 'Maximum', period: PERIOD };
  const eventGraphs = events && [
    graph(
      'Event lag (ms, rounded up)',
      ['p50', 'Maximum'].map((statistic) => metrics.get('cache.event_lag', statistic, { statistic })),
    ),
    graph('Events waiting', [
      events.queue.metricApproximateNumberOfMessagesVisible({ period: PERIOD, label: 'In the queue' }),
      events.deadLetters.metricApproximateNumberOfMessagesVisible({ period: PERIOD, label: 'Dead letters' }),
    ]),
  ];
  return [
    graph('Front ends', [
      ...endpoints.flatMap(({ failures = [], unhealthy = [], throttles }) => [failures, unhealthy, throttles].flat()),
      metrics.get('cache.internal_error', 'Faults'),
      metrics.get('cache.cut_response', 'Cut responses'),
      metrics.get('cache.refused', 'Refused requests'),
    ]),
    graph('The store', [
      metrics.get('cache.upstream_error', 'Upstream errors'),
      metrics.get('cache.mismatch', 'Dry-run mismatches'),
    ]),
    graph('The fleet', [
      metrics.get('cache.fleet_size', 'Nodes', { statistic: 'Maximum' }),
      metrics.fleetBypasses(),
      metrics.get('cache.unconfirmed', 'Unconfirmed writes'),
    ]),
    graph('Handovers', [
      metrics.get('cache.handover_bytes', 'Bytes a minute not fetched again', { where: 'received' }),
    ]),
    graph('Entries still to hand over', [metrics.get('cache.handover_pending', 'All nodes')]),
    graph('The busiest node (%)', [
      nodes.metricCpuUtilization({ ...busiest, label: 'CPU' }),
      nodes.metricMemoryUtilization({ ...busiest, label: 'Memory' }),
    ]),
    graph('Leaving the cache', [
      metrics.get('cache.invalidation', 'Invalidations'),
      metrics.get('cache.eviction', 'Evictions'),
    ]),
    ...(eventGraphs ?? []),
  ];
}

function disks({ metrics }: Watched): cloudwatch.IWidget[] {
  return [
    graph('Bytes on disk', [metrics.get('cache.disk_size_bytes', 'All nodes')]),
    graph('Disk bytes a minute', [
      metrics.get('cache.disk_read_bytes', 'Read'),
      metrics.get('cache.disk_written_bytes', 'Written'),
    ]),
    graph(
      'Disk faults a minute',
      METRICS['cache.disk_fault'].usualValues.map((where) => metrics.get('cache.disk_fault', where, { where })),
    ),
  ];
}

function heading(text: string): cloudwatch.IWidget {
  return new cloudwatch.TextWidget({ markdown: `## ${text}`, width: FULL_WIDTH, height: 1 });
}

function graph(title: string, left: cloudwatch.IMetric[]): cloudwatch.IWidget {
  const leftYAxis = { min: 0, showUnits: false };
  return new cloudwatch.GraphWidget({ title, left, leftYAxis, period: PERIOD, width: FULL_WIDTH / 3 });
}
