import { pino } from 'pino';
import type { Clock } from '../async/clock.ts';

export const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

type LogLine = (fields: Record<string, unknown>, message: string) => void;

/** Users' text goes into the fields, never into the message. */
export type Log = Record<'debug' | 'info' | 'warn' | 'error', LogLine>;

/** One JSON object per line. Written at once, because a Lambda is frozen as soon as it has answered. */
export function createLog(
  level: LogLevel,
  destination: pino.DestinationStream = pino.destination({ sync: true }),
): Log & { level: string } {
  return pino(
    {
      level,
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label: string): object => ({ level: label }) },
      serializers: { error: describeError },
    },
    destination,
  );
}

/** Messages only: the SDK's errors carry whole requests, with their signatures and tokens. */
export function describeError(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const text = error.message || (error as NodeJS.ErrnoException).code || error.name;
  return error.cause === undefined ? text : `${text} (${describeError(error.cause)})`;
}

const SELDOM_MS = 10_000;

/** Warns at most once in ten seconds, for a fault that may come with every request. */
export function seldom(log: Log, clock: Pick<Clock, 'now'>): LogLine {
  let nextAt = -Infinity;
  return (fields, message) => {
    if (clock.now() < nextAt) return;
    nextAt = clock.now() + SELDOM_MS;
    log.warn(fields, message);
  };
}
