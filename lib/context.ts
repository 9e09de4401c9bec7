import type { Clock } from './clock.ts';
import type { Upstream } from './s3/upstream.ts';
import type { Log } from './telemetry/log.ts';
import type { Metrics } from './telemetry/metrics.ts';

/** The world outside, as a front end or a node sees it. Tests and the simulator bring their own. */
export interface Context {
  clock: Clock;
  upstream: Upstream;
  metrics: Metrics;
  log: Log;
}
