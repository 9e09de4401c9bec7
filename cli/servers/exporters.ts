import { type Settings, SettingsError } from '../../lib/settings/settings.ts';
import type { Log } from '../../lib/telemetry/log.ts';
import type { Snapshots } from '../../lib/telemetry/snapshots.ts';
import type { Tracing } from '../../lib/telemetry/tracing.ts';
import type { Context } from '../../lib/wiring/context.ts';
import type { Lifecycle } from './lifecycle.ts';

/**
 * Loads and starts the exporters of metrics that the settings switch on. Each exports once more when it is closed, so
 * a server starts them before its other parts: they then close last, and count the last request.
 */
export async function startExporters(
  settings: Settings,
  snapshots: Snapshots,
  context: Pick<Context, 'clock' | 'log'>,
  lifecycle: Lifecycle,
): Promise<void> {
  const { OTEL_GRPC_ENDPOINT_URL: collector, PROMETHEUS_TEXTFILE_DIR: directory } = settings;
  if (collector) {
    const { startOtlpMetrics } = await import('../../lib/telemetry/otlp/metrics.ts');
    lifecycle.add(startOtlpMetrics(collector, settings.OTEL_METRIC_EXPORT_INTERVAL, snapshots, context.log));
  }
  if (settings.CLOUDWATCH_SERVICE) {
    const { CloudWatchExporter } = await import('../../lib/telemetry/cloudwatch.ts');
    lifecycle.add(new CloudWatchExporter(settings.CLOUDWATCH_SERVICE).start(snapshots));
  }
  if (directory) {
    const { startTextfile } = await import('../../lib/telemetry/prometheus.ts');
    const unusable = ({ code }: NodeJS.ErrnoException): never => {
      throw new SettingsError([`PROMETHEUS_TEXTFILE_DIR must be a directory that this user may write to (${code})`]);
    };
    lifecycle.add(await startTextfile(directory, snapshots, context).catch(unusable));
  }
}

/** Undefined unless the settings switch tracing on. */
export async function startTracing(settings: Settings, log: Log, lifecycle: Lifecycle): Promise<Tracing | undefined> {
  const { OTEL_GRPC_ENDPOINT_URL: collector, OTEL_TRACE_RATIO: ratio } = settings;
  if (!collector || ratio === 0) return undefined;
  const { OtlpTracing } = await import('../../lib/telemetry/otlp/traces.ts');
  return lifecycle.add(new OtlpTracing(collector, ratio, log));
}
