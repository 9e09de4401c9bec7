// The values of a record whose fields have names. A log writes `-` for none.
import { parseTime } from './request.ts';
import { excerpt, TraceError } from './text.ts';

export type Fields = Record<string, unknown>;

export function textOf(value: unknown): string {
  return value === undefined || value === null || value === '-' ? '' : String(value);
}

export function numberIn(record: Fields, name: string): number | undefined {
  const text = textOf(record[name]);
  if (text === '') return undefined;
  if (/^\d{1,15}$/.test(text)) return Number(text);
  throw new TraceError(`${name} is ${excerpt(text)}, which is not a whole number`);
}

export function timeIn(record: Fields, name: string): number | undefined {
  const text = textOf(record[name]);
  const time = parseTime(text);
  if (time === undefined && text !== '') throw new TraceError(`${name} is ${excerpt(text)}, which is not a time`);
  return time;
}
