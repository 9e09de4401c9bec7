import { systemClock } from './clock.ts';
import { meteredUpstream } from './s3/upstream/metered.ts';
import { Retries } from './s3/upstream/retries.ts';
import { tracedUpstream } from './s3/upstream/traced.ts';
import type { Upstream } from './s3/upstream/upstream.ts';
import type { Settings } from './settings/settings.ts';
import { connectUpstream } from './settings/store.ts';
import type { Instruments } from './telemetry/instruments.ts';
import { createLog, type Log } from './telemetry/log.ts';
import { Metrics } from './telemetry/metrics.ts';
import type { Tracing } from './telemetry/tracing.ts';

/** The world outside, as a front end or a node sees it. Tests and the simulator bring their own. */
export interface Context extends Instruments {
  upstream: Upstream;
  tracing?: Tracing | undefined;
}

export function createContext(
  settings: Settings,
  log: Log = createLog(settings.LOG_LEVEL),
  tracing?: Tracing,
): Context {
  const metrics = new Metrics();
  const metered = meteredUpstream(connectUpstream(settings), metrics, log);
  const instruments = { clock: systemClock, metrics, log };
  const traced = tracing ? tracedUpstream(metered, tracing) : metered;
  return { ...instruments, upstream: new Retries(traced, settings.UPSTREAM_HEDGE_RATIO, instruments), tracing };
}
