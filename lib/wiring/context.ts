import { type Clock, systemClock } from '../async/clock.ts';
import { EncodingCheck } from '../s3/upstream/encodings.ts';
import { HttpUpstream } from '../s3/upstream/http-upstream.ts';
import { meteredUpstream } from '../s3/upstream/metered.ts';
import { Retries } from '../s3/upstream/retries.ts';
import { tracedUpstream } from '../s3/upstream/traced.ts';
import type { Upstream } from '../s3/upstream/upstream.ts';
import { adviceOn, skewWarning } from '../settings/advice.ts';
import type { Settings } from '../settings/settings.ts';
import { PerStore } from '../settings/store.ts';
import type { Instruments } from '../telemetry/instruments.ts';
import { createLog, type Log, seldom } from '../telemetry/log.ts';
import { Metrics } from '../telemetry/metrics.ts';
import { measureProcess } from '../telemetry/process.ts';
import type { Tracing } from '../telemetry/tracing.ts';

/** The world outside, as a front end or a node sees it. */
export interface Context extends Instruments {
  /** Sends each request to the store of its bucket. */
  upstream: Upstream;
  tracing?: Tracing | undefined;
}

/** `outside` takes the place of the system's clock and of HTTP to the store. */
export function createContext(
  settings: Settings,
  log: Log = createLog(settings.LOG_LEVEL),
  tracing?: Tracing,
  outside?: { clock: Clock; store: Upstream },
): Context {
  const clock = outside?.clock ?? systemClock;
  const metrics = createMetrics(settings, clock);
  const instruments = { clock, metrics, log };
  const timeoutMs = settings.UPSTREAM_TIMEOUT_SECONDS * 1000;
  const warn = seldom(log, clock);
  const stores = new PerStore(settings, (store) => {
    const onSkew = (aheadMs: number): void => {
      const { message, fields } = skewWarning(store, aheadMs);
      warn(fields, message);
    };
    const way = outside?.store ?? new HttpUpstream({ ...store, timeoutMs, onSkew });
    metrics.vitals.watch(() => {
      if (!(way instanceof HttpUpstream) || way.clock.aheadMs === 0) return undefined;
      const { fields } = skewWarning(store, way.clock.aheadMs);
      return { kind: 'clock', cause: String(fields.clock), advice: String(fields.advice), times: 1 };
    });
    const metered = meteredUpstream(way, instruments, (fault) => adviceOn(fault, store));
    const retried = new Retries(
      tracing ? tracedUpstream(metered, tracing) : metered,
      settings.UPSTREAM_HEDGE_RATIO,
      instruments,
    );
    return store.isAws ? retried : new EncodingCheck(retried);
  });
  return { ...instruments, upstream: { send: (request) => stores.of(request.bucket).send(request) }, tracing };
}

function createMetrics(settings: Settings, clock: Clock): Metrics {
  const metrics = new Metrics(clock);
  metrics.limit('cache.max_size_bytes', 'cache.size_bytes', () => settings.CACHE_MAX_SIZE_BYTES);
  metrics.limit('cache.max_disk_size_bytes', 'cache.disk_size_bytes', () => settings.CACHE_DISK_SIZE_BYTES);
  metrics.limit('cache.max_entries', 'cache.object_count', () => settings.CACHE_MAX_ENTRIES);
  metrics.limit('cache.max_requests', 'cache.pending_requests', () => settings.MAX_REQUESTS);
  // This takes a timer, so it is left out where no exporter would report it, as in a Lambda.
  if (settings.ADMIN_ADDR || settings.PROMETHEUS_TEXTFILE_DIR || settings.OTEL_GRPC_ENDPOINT_URL)
    measureProcess(metrics);
  return metrics;
}
