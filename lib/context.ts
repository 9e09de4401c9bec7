import { type Clock, systemClock } from './clock.ts';
import type { Upstream } from './s3/upstream.ts';
import type { Settings } from './settings/settings.ts';
import { connectUpstream } from './settings/store.ts';
import { createLog, type Log } from './telemetry/log.ts';
import { meteredUpstream } from './telemetry/metered-upstream.ts';
import { Metrics } from './telemetry/metrics.ts';

/** The world outside, as a front end or a node sees it. Tests and the simulator bring their own. */
export interface Context {
  clock: Clock;
  upstream: Upstream;
  metrics: Metrics;
  log: Log;
}

export function createContext(settings: Settings, log: Log = createLog(settings.LOG_LEVEL)): Context {
  const metrics = new Metrics();
  return { clock: systemClock, upstream: meteredUpstream(connectUpstream(settings), metrics, log), metrics, log };
}
