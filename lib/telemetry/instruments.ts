import type { Clock } from '../async/clock.ts';
import type { Log } from './log.ts';
import type { Metrics } from './metrics.ts';

/** What a part needs to keep time and to say what it does. */
export interface Instruments {
  clock: Clock;
  metrics: Metrics;
  log: Log;
}
