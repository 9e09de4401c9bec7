// What the exporters of metrics and of spans have in common.
import { randomUUID } from 'node:crypto';
import { DiagLogLevel, diag } from '@opentelemetry/api';
import { detectResources, envDetector, type Resource, resourceFromAttributes } from '@opentelemetry/resources';
import type { Log } from '../log.ts';

/** As easybill/s3-cache calls itself. OTEL_SERVICE_NAME overrules it. */
export const SERVICE_NAME = 's3_cache';

/** A collector that is down delays the exit by this much for metrics, and again for spans. */
const EXPORT_TIMEOUT_MS = 3000;

/** Without an id of its own, a collector would take the counters of two processes for one that jumps. */
export const RESOURCE: Resource = resourceFromAttributes({
  'service.name': SERVICE_NAME,
  'service.instance.id': randomUUID(),
}).merge(detectResources({ detectors: [envDetector] }));

export function exporterOptions(collector: URL): { url: string; timeoutMillis: number } {
  return { url: collector.origin, timeoutMillis: EXPORT_TIMEOUT_MS };
}

/** The SDK reports a failed export only to its own logger, as JSON with a stack. */
export function logSdkErrors(log: Log): void {
  const ignore = (): void => {};
  const error = (text: string): void =>
    log.warn({ error: /"message":"((?:[^"\\]|\\.)*)"/.exec(text)?.[1] ?? text }, 'Could not export to the collector');
  diag.setLogger(
    { error, warn: ignore, info: ignore, debug: ignore, verbose: ignore },
    { logLevel: DiagLogLevel.ERROR, suppressOverrideMessage: true },
  );
}
