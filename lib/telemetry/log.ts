import { pino } from 'pino';

export const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

type LogLine = (fields: Record<string, unknown>, message: string) => void;

/** Users' text goes into the fields, never into the message. */
export type Log = Record<'debug' | 'info' | 'warn' | 'error', LogLine>;

/** One JSON object per line. Written at once, because a Lambda is frozen as soon as it has answered. */
export function createLog(
  level: LogLevel,
  destination: pino.DestinationStream = pino.destination({ sync: true }),
): Log {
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
